import { validate } from '../../src/protocol/messages/fields.js'
import { NodeMessage } from '../../src/protocol/messages/lease.js'
import { stepOwner } from '../../src/scheduler/owner/owner.js'
import { OwnerState } from '../../src/scheduler/owner/state.js'

/** The production owner of a job whose inputs take 10 bytes each, with the test in the place of its nodes. */
export class Owner {
  advert
  #nowMs = 0

  constructor(inputs, { shardSize = 1, bytesPerInput = 10, ended = true, nearnessTo, ...plan } = {}) {
    const terms = { spec: { code: {} }, maxParallelism: Infinity, retries: { maxRetries: 1, initialDelayMs: 0 } }
    const source = {
      fit: (_, count) => count,
      pack: () => ({}),
      bytesOf: (_, count) => count * bytesPerInput,
      nearnessTo
    }
    this.state = new OwnerState({ ...terms, ...plan }, source)
    this.state.sizing.inputs = shardSize
    this.give(inputs, ended)
  }

  give(count, ended) {
    return this.step({ type: 'inputs', count, settled: [], failed: 0, ended })
  }

  /** Returns the messages that the owner sends. */
  step(event) {
    const effects = stepOwner(this.state, event, this.#nowMs)
    this.advert = effects.find(effect => effect.type === 'advertise')?.advert ?? this.advert
    return effects.flatMap(effect => effect.message ?? [])
  }

  wait(ms) {
    this.#nowMs += ms
  }

  nextAdvert() {
    this.wait(3000)
    for (const node of this.state.leases.keys()) this.step({ type: 'heard', node })
    this.step({ type: 'tick' })
    return this.advert
  }

  /** Returns the shards that the owner answers with. */
  from(node, message) {
    if (!this.state.leases.has(node))
      this.step({ type: 'message', node, message: { type: 'attach', name: node, epoch: 0, received: 0, sentAtMs: 0 } })
    return this.step({ type: 'message', node, message }).filter(sent => sent.type === 'shard')
  }

  /** Returns the range of each shard that the claim gets. */
  claim(node, count, shards) {
    const sent = this.from(node, validate(NodeMessage, { type: 'claim', count, shards }))
    return sent.map(({ start, count }) => ({ start, count }))
  }

  slotsOf(node) {
    return [...this.state.leases.get(node).slots.keys()]
  }
}
