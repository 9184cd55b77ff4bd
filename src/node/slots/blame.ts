import type { Failure, Report, Shard } from '../../protocol/messages/lease.js'

/** A shard in a worker. Inputs from `next` up to `end` have no report yet. */
export interface Unreported {
  shard: Shard
  next: number
  end: number
  /** The worker reports after every call, so the running one is that of `next`. */
  reportsEachCall: boolean
}

export type Blame = Pick<Failure, 'cause' | 'detail'>

/** All that is known of a worker's end. */
export interface Death {
  /** Undefined if no call caused it. */
  blame: Blame | undefined
  /** The shard in whose call the worker said that it was exiting. */
  culprit: number | undefined
  batch: boolean
}

/** Fails the call that is under way, and returns the inputs after it. */
export function reportsOn(
  { shard: { shard }, next, end }: Unreported,
  blame: Blame | undefined,
  batch: boolean
): Report[] {
  const reports: Report[] = []
  let from = next
  if (blame) {
    // A batch is one call, so all of its inputs fail with it.
    from = batch ? end : next + 1
    for (let index = next; index < from; index++) reports.push({ type: 'failure', shard, index, ...blame })
  }
  if (from < end) reports.push({ type: 'return', shard, from, reason: 'stopped' })
  return reports
}

/** An input is blamed only if no other can have done it. Suspects go back, to run again in smaller company. */
export function reportsAfterDeath(run: Unreported, all: Unreported[], { blame, culprit, batch }: Death): Report[] {
  const { shard, next, end } = run
  const isOthersFault = culprit !== undefined && culprit !== shard.shard
  if (!blame || isOthersFault) return reportsOn(run, undefined, batch)
  const isAlone = culprit !== undefined || all.length === 1
  const isCallKnown = batch ? blame.cause === 'timeout' : run.reportsEachCall || culprit !== undefined
  if (isAlone && (end - next === 1 || isCallKnown)) return reportsOn(run, blame, batch)
  const suspectShards = isAlone ? undefined : all.length
  const among = batch ? end - next : suspectShards
  return [{ type: 'return', shard: shard.shard, from: next, reason: 'crash', among }]
}
