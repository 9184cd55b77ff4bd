import assert from 'node:assert/strict'
import { SimulatedOwner } from './owner.js'

const rangesOf = indexes => indexes.map(start => ({ start, end: start + 1 }))

/** A node that owns a queue with one job, around the production owner. What it has committed outlasts it. */
export class SimulatedQueueOwner extends SimulatedOwner {
  /** What its backup has. */
  committed = new Map()
  /** While set, nothing more reaches the backup. */
  isBackupStalled = false
  #merged = new Map()
  /** By lease: how many of its messages the backup has. */
  #onTwoDisks = new WeakMap()

  constructor(sim, job, term = 1, outcomes = new Map(), records = []) {
    super(sim, job, { term, name: `owner-${job.id}-${term}` })
    this.term = term
    this.outcomes = new Map(outcomes)
    this.committed = new Map(outcomes)
    const open = Array.from({ length: job.inputs }, (_, index) => index).filter(index => !outcomes.has(index))
    this.dispatch({ type: 'stored', ranges: rangesOf(open), mayWait: false, records })
    this.#commit()
  }

  /** How it goes: `killed`, `silent`, or `deposed`, which leaves it running beside its successor for a while. */
  lose(how) {
    if (this.isLost || this.state.ended) return
    this.isLost = true
    const { sim, world, job } = this
    const kept = new Map(this.committed)
    job.hadTwoOwners ||= how === 'deposed'
    if (how !== 'deposed') this.#stop(how === 'killed')
    world.after(how === 'killed' ? 2000 : 10_000, () => {
      const records = [...sim.nodes.keys()].flatMap(node => sim.network.recordOf(job.id, node) ?? [])
      const next = new SimulatedQueueOwner(sim, job, this.term + 1, kept, records)
      sim.owners[sim.owners.indexOf(this)] = next
      sim.formerOwners.push(this)
      if (how !== 'deposed') return
      world.after(world.between(0, 5000), () => {
        this.#stop(true)
        next.when(() => next.merge(this.outcomes))
      })
    })
  }

  merge(outcomes) {
    const news = [...outcomes].filter(([index]) => !this.outcomes.has(index))
    for (const [index, outcome] of news) this.#merged.set(index, outcome)
    this.dispatch({ type: 'withdraw', ranges: rangesOf(news.map(([index]) => index)), unread: 0 })
  }

  outcomeOfDropped(index) {
    return this.#merged.get(index)
  }

  /** No message of any kind lets a node forget what the backup lacks. */
  checkSent(node, { type, received = 0 }) {
    const safe = this.#onTwoDisks.get(this.state.leases.get(node)) ?? 0
    assert(received <= safe, `${type} acknowledges ${received} messages of ${node}, and ${safe} are on two disks`)
  }

  #stop(closesStreams) {
    this.alive = false
    if (closesStreams) for (const end of this.streams.values()) end.close()
  }

  /** The backup has a round's outcomes a little before the nodes are told so. */
  #commit() {
    const marks = [...this.state.leases.values()].map(lease => [lease, lease.sequence.received])
    const outcomes = this.outcomes.size > this.committed.size ? new Map(this.outcomes) : this.committed
    this.after(this.world.between(20, 200), () => {
      if (this.isBackupStalled) return this.#commit()
      this.committed = outcomes
      for (const [lease, received] of marks) this.#onTwoDisks.set(lease, received)
      this.after(this.world.between(1, 50), () => {
        this.dispatch({ type: 'committed', marks })
        if (!this.state.ended) this.#commit()
      })
    })
  }
}
