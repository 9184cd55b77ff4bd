import assert from 'node:assert/strict'
import fc from 'fast-check'
import { shortagesOf } from '../../src/owner/queue-census.js'
import { mergeListings } from '../../src/protocol/queues/listings.js'
import { afterMerge, holdsBack, isHeld, leftTo } from '../../src/protocol/queues/standing.js'

const NODES = ['a', 'b', 'c', 'd']

/** One queue on nodes that only ever leave in good order. `facts` are what its owners have done, such as a cancel. */
class Lab {
  on = new Set(['a'])
  replicas = new Map([['a', { standing: { generation: 1, awaits: [] }, facts: new Set() }]])
  facts = 0

  start(node) {
    this.on.add(node)
    this.#settle()
  }

  leave(node) {
    if (!this.on.delete(node)) return
    this.#settle()
    const replica = this.replicas.get(node)
    if (replica) replica.standing = leftTo(replica.standing, [this.owner, this.backup].filter(Boolean))
  }

  get isRunning() {
    return this.owner !== undefined && !isHeld(this.replicas.get(this.owner).standing)
  }

  #settle() {
    const holders = [...this.on].filter(node => this.replicas.has(node))
    if (this.owner !== holders[0]) this.merged = new Set([holders[0]])
    this.owner = holders[0]
    const lastBackup = this.backup
    this.backup = this.owner && [...this.on].find(node => node !== this.owner)
    if (!this.owner) return
    const ours = this.replicas.get(this.owner)
    for (const peerId of holders.slice(1)) {
      const { standing: theirs, facts } = this.replicas.get(peerId)
      ours.facts = new Set([...ours.facts, ...facts])
      this.merged.add(peerId)
      ours.standing = afterMerge(ours.standing, { peerId, theirs, merged: this.merged, successors: [] })
    }
    if (this.isRunning) {
      assert.equal(ours.facts.size, this.facts, 'a replica runs only if it knows all that has been done')
      ours.facts.add(this.facts++)
      const hasNewBackup = this.backup !== undefined && this.backup !== lastBackup
      if (hasNewBackup) ours.standing = { generation: ours.standing.generation + 1, awaits: [] }
    }
    if (this.backup) this.replicas.set(this.backup, structuredClone(ours))
  }
}

describe('the standing of a replica', () => {
  it('never lets a stale one run, and lets the queue run when all nodes are on, in whatever order they come and go', () => {
    const step = fc.tuple(fc.constantFrom('start', 'leave'), fc.constantFrom(...NODES))
    const property = fc.property(fc.array(step, { maxLength: 40, size: 'max' }), steps => {
      const lab = new Lab()
      for (const [action, node] of steps) lab[action](node)
      for (const node of NODES) lab.start(node)
      assert.ok(lab.isRunning)
    })
    fc.assert(property, { seed: 16, numRuns: 500 })
  })

  it('holds back only the jobs from before the wait', () => {
    const standing = { generation: 1, awaits: ['b'], sinceMs: 100 }
    assert.deepEqual([holdsBack(standing, 99), holdsBack(standing, 100)], [true, false])
    assert.ok(holdsBack(leftTo(standing, ['c']), 100))
  })
})

describe('the directory of queues', () => {
  const listing = (node, ...queues) => ({ node, name: node, revision: 1, queues })
  const holding = (queue, jobs, generation = 2, awaits = []) => ({ queue, jobs, generation, awaits })

  it('comes out the same in any order of merging', () => {
    const some = fc.array(
      fc.tuple(fc.constantFrom(...NODES), fc.nat(5)).map(([node, revision]) => ({ node, revision }))
    )
    const merge = (...lists) => [...mergeListings(lists.flat()).values()].sort((a, b) => a.node.localeCompare(b.node))
    const property = fc.property(some, some, some, (a, b, c) => {
      assert.deepEqual(merge(merge(a, b), c), merge(c, merge(b, a), a))
    })
    fc.assert(property, { seed: 16, numRuns: 200 })
  })

  it('counts what has one copy or none in reach, and names the most up-to-date machines', () => {
    const listings = [
      listing('a', holding('safe', 9), holding('half', 2), holding('stale', 1, 2, ['c'])),
      listing('b', holding('safe', 9), holding('alone', 0)),
      listing('c', holding('half', 2), holding('off', 5, 3), holding('stale', 4)),
      listing('d', holding('safe', 7, 1), holding('off', 1, 2, ['c']))
    ]
    assert.deepEqual(shortagesOf(listings, new Set(['alone', 'off']), new Set(['a', 'b'])), [
      { inReach: 0, jobs: 8, deployments: 1, away: ['c'] },
      { inReach: 1, jobs: 3, deployments: 0, away: ['c'] },
      { inReach: 1, jobs: 0, deployments: 1, away: [] }
    ])
  })
})
