import type { OwnerState, SlotState } from './state.js'

/** Of slots that never worked, the newest comes first: it may not even have loaded yet. */
export function leastUsedFirst(a: SlotState, b: SlotState): number {
  return a.shards.length - b.shards.length || a.usedAtMs - b.usedAtMs || b.id - a.id
}

export function retire(job: OwnerState, slot: SlotState): void {
  job.setStatus(slot, 'draining')
  job.send(slot.lease, { type: 'retire', slot: slot.id })
}
