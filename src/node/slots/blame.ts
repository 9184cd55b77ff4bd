import type { Failure, Report, Shard } from '../../protocol/messages/lease.js'

/** A shard in a worker. Inputs from `next` up to `end` have no report yet. */
export interface Unreported {
  shard: Shard
  next: number
  end: number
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
  const blamed = blame ? (batch ? end - next : 1) : 0
  const reports = Array.from({ length: blamed }, (_, at): Report => ({
    type: 'failure',
    shard,
    index: next + at,
    ...blame!
  }))
  return next + blamed < end ? [...reports, { type: 'return', shard, from: next + blamed, reason: 'stopped' }] : reports
}

/** An input is blamed only if no other can have done it. Suspects go back, to run again in smaller company. */
export function reportsAfterDeath(run: Unreported, all: Unreported[], { blame, culprit, batch }: Death): Report[] {
  const { shard, next, end } = run
  if (!blame || (culprit ?? shard.shard) !== shard.shard) return reportsOn(run, undefined, batch)
  const isAlone = culprit !== undefined || all.length === 1
  const isKnown = end - next === 1 || (batch ? blame.cause === 'timeout' : shard.careful || culprit !== undefined)
  if (isAlone && isKnown) return reportsOn(run, blame, batch)
  const among = batch ? end - next : isAlone ? undefined : all.length
  return [{ type: 'return', shard: shard.shard, from: next, reason: 'crash', among }]
}
