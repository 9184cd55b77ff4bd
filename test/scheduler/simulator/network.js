import { isNewer } from '../../../src/mesh/host/signed-records.js'

const RETRANSMIT_MS = 200

/** Streams behave as TCP does: in order, late when packets are lost, and cut with an unknown part delivered. */
export class Network {
  lossRate = 0
  dhtWrites = true
  streams = new Set()
  #blocked = new Map()
  #records = new Map()

  constructor(world, maxDelayMs) {
    this.world = world
    this.maxDelayMs = maxDelayMs
  }

  /** One direction only. `'dht'` stands for all other peers. */
  block(from, to, forMs) {
    this.#blocked.set(`${from}>${to}`, this.world.nowMs + forMs)
  }

  isBlocked(from, to) {
    return this.#blocked.get(`${from}>${to}`) > this.world.nowMs
  }

  delayMs() {
    return this.world.between(0.1, this.maxDelayMs)
  }

  /** Gossip may be lost or overtaken. */
  datagram(from, to, deliver) {
    if (!this.isBlocked(from, to) && this.world.random() >= this.lossRate) this.world.after(this.delayMs(), deliver)
  }

  writeRecord(record) {
    const key = `${record.jobId}/${record.node}`
    if (!this.dhtWrites || this.isBlocked(record.node, 'dht')) return
    this.world.after(this.world.between(20, 300), () => {
      if (!this.#records.has(key) || isNewer(record, this.#records.get(key))) this.#records.set(key, record)
    })
  }

  recordOf(jobId, node) {
    return this.#records.get(`${jobId}/${node}`)
  }

  readRecord(owner, jobId, node, deliver) {
    const record = this.recordOf(jobId, node)
    if (record && !this.isBlocked(owner, 'dht')) this.world.after(this.world.between(5, 100), () => deliver(record))
  }

  /** Each end is `{ name, onMessage, onClose }`, and gets `send` and `close`. */
  connect(...ends) {
    const stream = { ends, cut: () => ends.forEach(end => this.#cut(stream, end)) }
    for (const [at, end] of ends.entries()) {
      const other = ends[1 - at]
      Object.assign(end, {
        outbox: [],
        open: true,
        send: message => end.open && this.#post(end, other, () => other.open && other.onMessage(message))
      })
      end.close = () => {
        end.open = false
        this.#post(end, other, () => this.#notify(stream, other))
      }
    }
    this.streams.add(stream)
    return stream
  }

  #cut(stream, end) {
    end.outbox.length = 0
    end.send = () => {}
    // One end may take much longer than the other to notice.
    this.world.after(this.world.random() < 0.2 ? this.world.between(0, 14_000) : this.delayMs(), () =>
      this.#notify(stream, end)
    )
  }

  #notify(stream, end) {
    this.streams.delete(stream)
    if (end.open) end.onClose()
    end.open = false
  }

  #post(from, to, deliver) {
    const pump = () => {
      if (this.isBlocked(from.name, to.name) || this.world.random() < this.lossRate)
        return this.world.after(RETRANSMIT_MS, pump)
      from.pumping = false
      for (const next of from.outbox.splice(0, 1 + Math.floor(this.world.random() * 8))) next()
      if (from.outbox.length > 0) start()
    }
    const start = () => {
      if (!from.pumping) this.world.after(this.delayMs(), pump)
      from.pumping = true
    }
    from.outbox.push(deliver)
    start()
  }
}
