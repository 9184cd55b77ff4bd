// A slow call and its copy on another node. The first result counts, and a failure counts only for the last one left.
import type { Report } from '../../protocol/messages/lease.js'
import type { Range } from './open-inputs.js'
import type { OwnerState, ShardState } from './state.js'

/**
 * The inputs of the call that a slow shard is in. A worker has long handed back those that it has not started, so
 * that call is the last. Results before it may be stuck in the worker.
 */
export function slowCallOf(job: OwnerState, { next, end, careful, retry, crowd }: ShardState): Range {
  return { start: job.plan.batch ? next : end - 1, end, careful, retry, crowd }
}

export function startRace(original: ShardState, copy: ShardState): void {
  const race = { original, copy }
  original.race = race
  copy.race = race
  original.copiedTo ??= new Set()
  original.copiedTo.add(copy.slot.lease.node)
}

/** Leaves the contested inputs to the shard's rival, and reopens those before them. It keeps its lane until it ends. */
export function concede(job: OwnerState, shard: ShardState): void {
  if (!shard.race) return
  const { original, copy } = shard.race
  original.race = undefined
  copy.race = undefined
  // The copy may prove slow in its turn, and its own copy must not go back to where this began.
  if (shard === original) copy.copiedTo = new Set([original.slot.lease.node, ...(original.copiedTo ?? [])])
  job.open.add({ start: shard.next, end: copy.start, careful: shard.careful, crowd: shard.crowd })
  shard.isVoid = true
}

/** The same for a shard that has lost its slot, which says nothing against its node. */
export function dropOut(job: OwnerState, shard: ShardState): void {
  if (shard.race?.copy === shard) shard.race.original.copiedTo?.delete(shard.slot.lease.node)
  concede(job, shard)
}

/** The same for a shard that is still running, which is told to stop. */
export function callOff(job: OwnerState, shard: ShardState): void {
  concede(job, shard)
  if (shard.withdrawn) return
  shard.withdrawn = true
  job.send(shard.slot.lease, { type: 'withdraw', shard: shard.id })
}

/** Call before a valid report is applied. A report on the contested inputs ends the race. */
export function decideRace(job: OwnerState, shard: ShardState, report: Report): void {
  if (!shard.race) return
  const { original, copy } = shard.race
  if (report.type === 'results') {
    const hasWon = report.start + report.count > copy.start
    if (hasWon) callOff(job, shard === copy ? original : copy)
  } else if (report.type === 'return' && report.reason === 'recalled') {
    dropOut(job, shard)
  } else if (report.type === 'return' || report.index >= copy.start) {
    concede(job, shard)
  }
}
