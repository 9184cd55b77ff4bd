import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { perWorker, remoteParallelMap } from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'

const range = count => Array.from({ length: count }, (_, at) => at)

const SHOP = `
globalThis.shopIsLoaded = true
export const settings = { vat: 0, plugins: [] }
export const setVat = vat => void (settings.vat = vat)
export const use = plugin => void settings.plugins.push(plugin)
export const double = price => 2 * price
export class Till {
  #sales = 0
  sell(price) {
    return [++this.#sales, settings.plugins.reduce((sum, plugin) => plugin(sum), price) + settings.vat]
  }
}
const names = new Set()
export class Branch {
  #name
  constructor(name) {
    if (names.has(name)) throw new Error('there is such a branch')
    names.add(name)
    this.#name = name
  }
  name() {
    return this.#name
  }
}`

describe('a used worker', () => {
  const context = sharedMesh({ cpus: 1 })
  const map = (fn, inputs, options) => remoteParallelMap(fn, inputs, context.mesh.options(options))

  /** Runs a script that has the package `shop`, and returns what it has passed to `show`. */
  function withShop(source) {
    const cwd = context.mesh.project({
      'node_modules/shop/package.json': '{ "name": "shop", "version": "1.0.0", "type": "module", "main": "index.js" }',
      'node_modules/shop/index.js': SHOP,
      'main.mjs': `import { remoteParallelMap as map } from 'burla-node'
        import * as shop from 'shop'
        const show = value => console.log(JSON.stringify(value))
        ${source}`
    })
    return context.mesh.run([process.execPath, 'main.mjs'], { cwd }).json()
  }

  it('serves a flood of maps, each from its captured state', async () => {
    const one = k => {
      let calls = 0
      return map(x => [x * k, ++calls, process.pid], [7])
    }
    const results = (await Promise.all(range(60).map(one))).flat()
    assert.deepEqual(
      results.map(([product, calls]) => [product, calls]),
      range(60).map(k => [7 * k, 1])
    )
    // A job that is slow for once keeps its worker until its owner has said that it is over.
    assert(new Set(results.map(([, , pid]) => pid)).size <= 9)
  })

  it('serves a brief map again and again, also beside others that take its streams', async () => {
    const double = x => 2 * x
    for (const round of range(20)) {
      const maps = range(round % 4 === 3 ? 3 : 1).map(() => map(double, [round, 1]))
      for (const results of await Promise.all(maps)) assert.deepEqual(results, [2 * round, 2])
    }
  })

  it('is not ended, and keeps what a perWorker has made, while its job takes turns with others', async () => {
    const model = perWorker(() => ({ id: Math.random() }))
    const board = context.mesh.board()
    const look = async x => {
      board.note('started')
      await sleep(board.has('enough') ? 0 : 20)
      return model().id + x
    }
    const long = map(look, Array(2000).fill(0))
    await board.waitFor('started')
    for (const k of range(3)) assert.deepEqual(await map(x => x + k, [1]), [1 + k])
    board.note('enough')
    assert.equal(new Set(await long).size, 1)
  })

  it('keeps its packages as the script has set them up, and makes their objects anew', async () => {
    const results = await withShop(`
      shop.setVat(3)
      shop.use(shop.double)
      shop.use(price => price + 1)
      const till = new shop.Till()
      const sell = price => {
        const sale = till.sell(price)
        shop.setVat(100)
        return [...sale, process.pid]
      }
      show([await map(sell, [10]), await map(sell, [10]), await map(sell, [10])].flat())`)
    assert.deepEqual(results, Array(3).fill([1, 24, results[0][2]]))
  })

  it('makes way for a new one if the set-up has changed, or cannot be done twice', async () => {
    const results = await withShop(`
      const price = () => new shop.Till().sell(10)[1]
      shop.setVat(3)
      const before = await map(price, [0])
      shop.use(shop.double)
      const after = await map(price, [0])
      const branch = new shop.Branch('north')
      const name = () => branch.name()
      show([before, after, await map(name, [0]), await map(name, [0])].flat())`)
    assert.deepEqual(results, [13, 23, 'north', 'north'])
  })

  it('does not keep a plug-in that has state of the last job', async () => {
    const results = await withShop(`
      let uses = 0
      shop.use(price => price + ++uses)
      const price = () => new shop.Till().sell(10)[1]
      show([await map(price, [0]), await map(price, [0])].flat())`)
    assert.deepEqual(results, [11, 11])
  })
})
