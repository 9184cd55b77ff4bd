import assert from 'node:assert/strict'
import { validate } from '../../../src/protocol/messages/fields.js'
import { Advert } from '../../../src/protocol/messages/membership.js'
import { fits, isEquipped } from '../../../src/protocol/needs.js'
import { drive } from '../../../src/scheduler/driver.js'
import { inputsWanted } from '../../../src/scheduler/owner/demand.js'
import { stepOwner } from '../../../src/scheduler/owner/owner.js'
import { OwnerState } from '../../../src/scheduler/owner/state.js'
import { Machine } from './world.js'

/** A client with one job, around the production owner. Input `i` is the number `i`. */
export class SimulatedOwner extends Machine {
  outcomes = new Map()
  streams = new Map()
  /** The names of the nodes that it has left out, and the `straggler` effects, in order. */
  leftOut = []
  stragglers = []
  finishedAtMs
  #pulling = false
  #hasAdvertised = false
  #ticksToLinger = 20

  constructor(sim, job, { term, name = job.client ?? `client-${job.id}` } = {}) {
    super(sim.world)
    Object.assign(this, { sim, job, name })
    const {
      id: jobId,
      needs,
      maxParallelism = Infinity,
      maxRetries = 0,
      lazy,
      inputs,
      concurrency,
      targetInputs,
      batch,
      scaling,
      speculate
    } = job
    const plan = {
      jobId,
      owner: this.name,
      protocol: 1,
      needs,
      maxParallelism,
      spec: {
        code: { hash: '', bytes: 0 },
        capped: maxParallelism !== Infinity,
        concurrency,
        pool: scaling && 'function'
      },
      ...{ targetInputs, batch, scaling, term, speculate },
      retries: { maxRetries, initialDelayMs: job.retryDelayMs ?? 50, backoffCoefficient: 2, maxDelayMs: 500 },
      expectedTotal: lazy || scaling ? undefined : inputs
    }
    this.state = new OwnerState(plan, {
      fit: (_start, count) => count,
      bytesOf: (_start, count) => count * (job.bytesPerInput ?? 8),
      pack: (start, count) => ({ payload: Array.from({ length: count }, (_, at) => start + at) })
    })
    const dispatch = drive(
      event => stepOwner(this.state, event, this.nowMs),
      effect => this.#perform(effect)
    )
    this.dispatch = event => {
      dispatch(event)
      this.#pull()
    }
    this.#pull()
    this.every(100, () => {
      const hasLingered = scaling && this.outcomes.size === inputs && --this.#ticksToLinger < 0
      this.dispatch({ type: 'nodes', willing: this.#willingNodes(), isComplete: true })
      this.dispatch({ type: hasLingered ? 'cancel' : 'tick' })
      this.#checkLedger()
      return !this.state.ended
    })
  }

  /** For a pool that has no `inputs` of its own: that many `.remote()` calls. */
  call(count = 1) {
    this.dispatch({ type: 'inputs', count, settled: [], failed: 0, ended: false })
  }

  /** The caller of a pool's inputs so far goes away, and another gives the rest. */
  withdraw() {
    this.withdrawnBelow = this.state.read
    this.dispatch({ type: 'withdraw', ranges: [{ start: 0, end: this.state.read }], unread: 0 })
  }

  outcomeOfDropped() {
    return 'dropped'
  }

  /** A client's clock leaves out the time that it slept. */
  sleep(forMs) {
    this.freeze(forMs, () => (this.clockOffsetMs -= Math.max(0, forMs - 1000)))
  }

  /** The owner's end of a new stream from a node. */
  streamEnd(node) {
    const end = {
      name: this.name,
      onMessage: message =>
        this.when(() => {
          if (message.type === 'attach' && message.term && this.state.ended) return end.close()
          if (message.type === 'attach' && (this.state.ended || this.leftOut.includes(node)))
            return this.#revoke(end, { type: 'revoke', reason: 'ended' })
          if (message.type === 'attach') {
            this.streams.get(node)?.close()
            this.streams.set(node, end)
          }
          if (this.streams.get(node) === end) this.dispatch({ type: 'message', node, message })
        }),
      onClose: () =>
        this.when(() => {
          if (this.streams.get(node) !== end) return
          this.streams.delete(node)
          this.dispatch({ type: 'stream-closed', node })
          // A client dials again at once, which tells a node that has not noticed anything yet.
          const daemon = this.sim.nodes.get(node)
          this.sim.network.datagram(this.name, node, () =>
            daemon.when(() => daemon.dispatch({ type: 'owner-linked', owner: this.name }))
          )
        })
    }
    return end
  }

  /** A machine that has lost power stays listed, which is the worst that membership can do. */
  #willingNodes() {
    const { needs } = this.job
    const isWilling = ({ name, state, hasSaidGoodbye }) =>
      !hasSaidGoodbye &&
      !this.leftOut.includes(name) &&
      state.mode === 'working' &&
      fits(needs, state.capacity) &&
      isEquipped(needs, state.equipment)
    return [...this.sim.nodes.values()].filter(isWilling).map(node => node.name)
  }

  #revoke(end, message) {
    end?.send(message)
    end?.close()
  }

  #pull() {
    const count = Math.min(inputsWanted(this.state), this.job.inputs - this.state.read)
    if (!(count > 0) || this.state.plan.term || this.#pulling) return
    this.#pulling = true
    this.after(this.world.between(0, 2), () => {
      this.#pulling = false
      this.dispatch({
        type: 'inputs',
        count,
        settled: [],
        failed: 0,
        ended: this.state.read + count === this.job.inputs
      })
    })
  }

  #settle(index, outcome) {
    assert(!this.outcomes.has(index), `input ${index} got a second result`)
    this.outcomes.set(index, outcome)
  }

  #onLeftOut({ node, reason }) {
    assert(this.job.badNodes?.[node], `${node} is healthy, and was left out: ${reason}`)
    this.leftOut.push(node)
  }

  /** Plays the node's first two messages, as after an offer. Other nodes hear of the job a moment later. */
  #offer(node, advert) {
    const end = this.streamEnd(node.name)
    this.sim.network.connect(node.streamEnd(advert.jobId), end)
    end.send({ type: 'offer', advert: { ...advert, open: 1, shards: undefined } })
    end.onMessage({ type: 'attach', jobId: advert.jobId, name: node.name, epoch: 0, received: 0, sentAtMs: 0 })
    end.onMessage({ type: 'claim', count: 1 })
    this.after(25, () => this.#advertise(advert))
  }

  #advertise(advert) {
    const { offeredTo, maxParallelism, scaling } = this.job
    const node = this.sim.nodes.get(offeredTo)
    const mayOffer = node?.alive && !maxParallelism && !scaling && !this.#hasAdvertised
    this.#hasAdvertised = true
    if (mayOffer) return this.#offer(node, advert)
    for (const node of this.sim.nodes.values())
      this.sim.network.datagram(this.name, node.name, () => node.when(() => node.dispatch({ type: 'advert', advert })))
  }

  #perform(effect) {
    const { network } = this.sim
    if (effect.type === 'advertise') validate(Advert.entries.shards, effect.advert.shards)
    if (effect.type === 'send') this.checkSent?.(effect.node, effect.message)
    if (effect.type === 'send' && effect.message.type === 'revoke') {
      this.#revoke(this.streams.get(effect.node), effect.message)
      this.streams.delete(effect.node)
    } else if (effect.type === 'send') this.streams.get(effect.node)?.send(effect.message)
    else if (effect.type === 'advertise') this.#advertise(effect.advert)
    else if (effect.type === 'read-record')
      network.readRecord(this.name, this.job.id, effect.node, record =>
        this.when(() => this.dispatch({ type: 'record', record }))
      )
    else if (effect.type === 'results') effect.payload.forEach((value, at) => this.#settle(effect.start + at, value))
    else if (effect.type === 'failed') this.#settle(effect.failure.index, effect.failure.cause)
    else if (effect.type === 'dropped')
      for (let at = 0; at < effect.count; at++)
        this.#settle(effect.start + at, this.outcomeOfDropped(effect.start + at))
    else if (effect.type === 'wake') this.after(effect.inMs + 0.01, () => this.dispatch({ type: 'wake' }))
    else if (effect.type === 'declined') this.#onLeftOut(effect)
    else if (effect.type === 'straggler') this.stragglers.push(effect)
    else if (effect.type === 'complete') this.finishedAtMs = this.world.nowMs
    else if (effect.type === 'shard-ended') assert.equal(effect.shard.next, effect.shard.end)
    else assert.fail(`unexpected effect: ${JSON.stringify(effect)}`)
  }

  /** Every input that has been read is in exactly one place. */
  #checkLedger() {
    const { open, delayed, stayed, leases, done, failed, read, ended } = this.state
    const held = [...leases.values()]
      .flatMap(lease => [...lease.shards.values()])
      .filter(shard => !shard.isVoid && shard.race?.copy !== shard)
      .reduce((sum, shard) => sum + shard.end - shard.next, 0)
    const slots = [...this.state.slots()]
    assert.deepEqual(
      [this.state.slotCount, this.state.shardCount, this.state.drainingCount],
      [slots.length, slots.flatMap(slot => slot.shards).length, slots.filter(slot => slot.status === 'draining').length]
    )
    const settled = this.state.plan.term ? this.outcomes.size : done + failed
    if (!ended)
      assert.equal(
        open.count + delayed.length + stayed.size + held + settled,
        this.state.plan.term ? this.job.inputs : read
      )
  }
}
