// Which nodes are worth keeping work for. One that never comes for it must not hold the job up.
import { getOrAdd } from '../../base/collections.js'
import { TIMING } from '../../protocol/limits.js'
import type { OwnerState } from './state.js'
import type { Reach } from './troubles.js'

/** For a node that has a lease and gives no slot. Its room may be held by a call that waits for this very job. */
const BUSY_PATIENCE_MS = 120_000
/** How long a node that was awaited in vain is not awaited again, unless it claims a slot. */
const ABSENT_MS = 300_000

function refreshTakers(reach: Reach): void {
  reach.takers = reach.willing.filter(node => !reach.absentUntilMs.has(node))
}

export function onNodes({ reach }: OwnerState, willing: string[], isComplete: boolean): void {
  reach.willing = willing
  reach.isComplete = isComplete
  refreshTakers(reach)
}

export function noteAbsent({ reach }: OwnerState, node: string, untilMs: number): void {
  reach.awaitedSinceMs.delete(node)
  reach.absentUntilMs.set(node, untilMs)
  refreshTakers(reach)
}

export function notePresent({ reach }: OwnerState, node: string): void {
  const wasAbsent = reach.absentUntilMs.delete(node)
  if (wasAbsent) refreshTakers(reach)
}

/** A node that runs the job's calls has a lane for it when one of them ends, however long that takes. */
function isServing(job: OwnerState, node: string): boolean {
  const slots = [...(job.leases.get(node)?.slots.values() ?? [])]
  return slots.some(slot => slot.status === 'warm' || slot.shards.length > 0)
}

/** Call at each tick. */
export function checkPatience(job: OwnerState, nowMs: number): void {
  const { reach, blocked } = job
  for (const [node, untilMs] of reach.absentUntilMs) if (untilMs <= nowMs) notePresent(job, node)
  const awaited = reach.takers.filter(node => blocked.inputs.some(admits => admits(node)) && !isServing(job, node))
  for (const node of reach.awaitedSinceMs.keys()) if (!awaited.includes(node)) reach.awaitedSinceMs.delete(node)
  for (const node of awaited) {
    const sinceMs = getOrAdd(reach.awaitedSinceMs, node, () => nowMs)
    const patienceMs = job.leases.has(node) ? BUSY_PATIENCE_MS : TIMING.leaseMs
    if (nowMs - sinceMs >= patienceMs) noteAbsent(job, node, nowMs + ABSENT_MS)
  }
}
