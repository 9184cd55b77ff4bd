import { remoteParallelMap } from 'burla-node'
import EventEmitter from 'eventemitter3'

class Gauge extends EventEmitter {
  constructor(private readonly limit: number) {
    super()
  }

  read(value: number): boolean {
    return value > this.limit && this.emit('over', value)
  }
}

const gauge = new Gauge(5)
gauge.on('over', (value: number) => console.log('over the limit:', value))
gauge.read(6)

remoteParallelMap((value: number) => gauge.read(value), [1, 9]).then(console.log)
