// Which nodes may run an input that has failed, or any input while some node keeps failing.
import { isOnLastAttempt } from './attempts.js'
import type { Range } from './open-inputs.js'
import type { OwnerState, ShardState } from './state.js'
import { isBenched, isDoubted } from './suspicion.js'
import type { Admits } from './troubles.js'

/** How many ranges may wait for other nodes before a node stops looking behind them for work. */
export const MAX_PASSED_OVER = 256

/**
 * Undefined if any node may run these inputs. Otherwise only the best nodes in reach may: best is one that has not
 * failed them, and next one that is not under suspicion. So some node always may.
 */
export function admissionOf(job: OwnerState, range: Range, nowMs: number): Admits | undefined {
  const attempts = range.retry ? job.attempts.get(range.start) : undefined
  if (!attempts && job.health.streaks.size === 0) return undefined
  const isLast = attempts !== undefined && isOnLastAttempt(job, attempts)
  const penaltyOf = (node: string): number => {
    const hasFailedIt = attempts?.byNode.has(node) ?? false
    const isShunned = isBenched(job, node, nowMs) || (isLast && isDoubted(job, node))
    return (hasFailedIt ? 2 : 0) + (isShunned ? 1 : 0)
  }
  const { takers, isComplete } = job.reach
  // A node that has yet to be heard from has a clean record.
  const isAnyClean = !isComplete || takers.some(node => penaltyOf(node) === 0)
  const least = isAnyClean ? 0 : Math.min(...takers.map(penaltyOf))
  const admits: Admits = node => penaltyOf(node) <= least
  const suspects = [...job.health.streaks.keys(), ...(attempts?.byNode.keys() ?? [])]
  return suspects.every(admits) ? undefined : admits
}

/** Whether work waits, and none of it is for this node. */
export function hasOnlyOthersWork(job: OwnerState, node: string, nowMs: number): boolean {
  const ranges = job.open.ranges().slice(0, MAX_PASSED_OVER)
  const { copies } = job.blocked
  if (ranges.length + copies.length === 0) return false
  const hasInput = ranges.some(range => admissionOf(job, range, nowMs)?.(node) ?? true)
  return !hasInput && !copies.some(admits => admits(node))
}

/** Work that waits for a node in reach, while no node that may run it has a slot. */
export function strandedWork(job: OwnerState, waiting: Admits[]): Admits | undefined {
  if (waiting.length === 0) return undefined
  const staying = [...job.slots()].filter(slot => slot.status !== 'draining')
  const holders = [...new Set(staying.map(slot => slot.lease.node))]
  return waiting.find(admits => !holders.some(admits) && job.reach.takers.some(admits))
}

/** It has had a straggler and never a result, so the node is likelier to be the cause than the input. */
export function seemsStuck({ pace, health }: OwnerState, node: string): boolean {
  return pace.laggards.has(node) && !health.proven.has(node)
}

/** A copy of a slow call goes to a node that has had no part in it, and is neither failing nor stuck. */
export function admissionOfCopy(job: OwnerState, shard: ShardState): Admits {
  const failedOn = job.attempts.get(shard.start)?.byNode
  return node => {
    const hasHadPart = node === shard.slot.lease.node || shard.copiedTo?.has(node) || failedOn?.has(node)
    return !hasHadPart && !isDoubted(job, node) && !seemsStuck(job, node)
  }
}
