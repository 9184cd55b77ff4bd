// Keeps nodes from holding the slots that work for other nodes needs.
import { hasOnlyOthersWork, strandedWork } from './admission.js'
import { slotsAllowed } from './demand.js'
import { leastUsedFirst, retire } from './retirement.js'
import type { OwnerState } from './state.js'

/** The most slots that this node may be granted, whatever the job wants. */
export function slotsOpenTo(job: OwnerState, node: string, nowMs: number): number {
  if (hasOnlyOthersWork(job, node, nowMs)) return 0
  const stranded = strandedWork(job, job.blocked.inputs)
  const mustLeaveOne = stranded !== undefined && !stranded(node)
  return mustLeaveOne ? Math.max(0, slotsAllowed(job) - 1) : Infinity
}

/** Call at each tick. A node that was turned away claims again only after an advert. */
export function inviteBack(job: OwnerState, nowMs: number): void {
  const { turnedAway } = job.reach
  for (const node of turnedAway) {
    if (slotsOpenTo(job, node, nowMs) === 0) continue
    turnedAway.delete(node)
    job.advert.owed = true
  }
}

/** Gives up a slot if the job may have no more, and has none on a node that some work waits for. */
export function freeSlotForStranded(job: OwnerState): void {
  const { inputs, copies } = job.blocked
  if (inputs.length + copies.length === 0) return
  const isOneComing = slotsAllowed(job) > 0 || job.drainingCount > 0 || job.unconfirmed.length > 0
  if (isOneComing) return
  const [slot] = [...job.slots()].filter(one => one.lease.connected).sort(leastUsedFirst)
  if (!slot) return
  // A copy is not worth a slot that has work.
  const waiting = slot.shards.length > 0 ? inputs : [...inputs, ...copies]
  if (strandedWork(job, waiting)) retire(job, slot)
}
