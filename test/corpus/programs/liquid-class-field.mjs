import { remoteParallelMap } from 'burla-node'
import { Liquid } from 'liquidjs'

class Mailer {
  #engine = new Liquid({ strictFilters: true })

  constructor(source) {
    this.#engine.registerFilter('grams', kilos => `${kilos * 1000} g`)
    this.template = this.#engine.parse(source)
  }

  write(order) {
    return this.#engine.render(this.template, order)
  }
}

const mailer = new Mailer('{{ item | capitalize }} weighs {{ kilos | grams }}')
console.log(
  await remoteParallelMap(
    order => mailer.write(order),
    [
      { item: 'agar', kilos: 0.5 },
      { item: 'salt', kilos: 2 }
    ]
  )
)
