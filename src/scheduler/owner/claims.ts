// The shards that an advert offers, and the slots and shards that a claim is granted.
import { MAX_ADVERT_SHARDS, MAX_BATCH_BYTES, MAX_SHARD_BYTES } from '../../protocol/limits.js'
import type { NodeMessage } from '../../protocol/messages/lease.js'
import type { OpenShard, ShardRange } from '../../protocol/messages/shards.js'
import { admissionOf } from './admission.js'
import { batchSizeIn } from './batches.js'
import { lanesAllowed, slotsWanted } from './demand.js'
import { assign, nextCount } from './dispatch.js'
import type { Range } from './open-inputs.js'
import { notePresent } from './reach.js'
import { slotsOpenTo } from './rationing.js'
import { plannedCount } from './sizing.js'
import type { LeaseState, OwnerState, SlotState } from './state.js'

type Claim = Extract<NodeMessage, { type: 'claim' }>

/** About the shard that `dispatch` would cut from the front of `open`, without reading any input. */
function sketchShard(job: OwnerState, open: Range): OpenShard {
  const { start, end } = open
  const planned = job.plan.batch ? Math.min(end - start, batchSizeIn(job, open)) : plannedCount(job, open)
  const bytes = Math.ceil(job.inputs.bytesOf(start, planned))
  const maxBytes = job.plan.batch ? MAX_BATCH_BYTES : MAX_SHARD_BYTES
  if (bytes <= maxBytes) return { start, count: planned, bytes }
  const count = Math.max(1, Math.floor((planned * maxBytes) / bytes))
  return { start, count, bytes: Math.ceil(job.inputs.bytesOf(start, count)) }
}

/** The lowest open shards, one for each of `slots` up to an advert's limit. They stay open, and claims may now name them. */
export function offerShards(job: OwnerState, slots: number): OpenShard[] {
  const most = Math.min(slots, MAX_ADVERT_SHARDS)
  const shards: OpenShard[] = []
  for (const range of job.open.ranges()) {
    if (shards.length === most) break
    const rest = { ...range }
    while (rest.start < rest.end && shards.length < most) {
      const shard = sketchShard(job, rest)
      shards.push(shard)
      rest.start += shard.count
      job.advert.offeredEnd = Math.max(job.advert.offeredEnd, rest.start)
    }
  }
  return shards
}

/** The open inputs that a shard is cut from for this name, or undefined if the name is stale or was never offered. */
function openPartOf(job: OwnerState, { start, count }: ShardRange): Range | undefined {
  const range = start < job.advert.offeredEnd ? job.open.rangeAt(start) : undefined
  if (!range) return undefined
  if (!job.plan.batch) return { ...range, start, end: Math.min(range.end, start + count) }
  // A batch may have filled up since the advert. It must not leave a short one before it.
  const isBetweenBatches = (start - range.start) % batchSizeIn(job, range) === 0
  return isBetweenBatches ? { ...range, start } : undefined
}

/** Starts a slot that is warm and empty on the first named shard that is still open. Otherwise `dispatch` fills it. */
export function startOnNamedShard(job: OwnerState, slot: SlotState, nowMs: number): void {
  const { lease } = slot
  if (slot.status !== 'warm' || slot.shards.length > 0) return
  // A node names its shards without knowing which files they need.
  if (job.inputs.nearnessTo?.(lease.node)) return
  for (let named = lease.named.shift(); named; named = lease.named.shift()) {
    const open = openPartOf(job, named)
    if (!open || admissionOf(job, open, nowMs)?.(lease.node) === false) continue
    // The owner's sizing still holds, so no claim gets a larger shard than it would have got anyway.
    const count = nextCount(job, open, nowMs)
    if (count === 0) continue
    const lowest = job.open.first()?.start
    if (lowest !== named.start) lease.passedOver = lowest
    return assign(job, slot, named.start, count, nowMs)
  }
}

/** An ordered reader waits for the lowest input, so a node whose slots come and go may pass it over only once. */
function noteNamedShards(job: OwnerState, lease: LeaseState, shards: ShardRange[]): void {
  const hasPassedOverLowest = lease.passedOver !== undefined && lease.passedOver === job.open.first()?.start
  lease.named = hasPassedOverLowest ? [] : [...lease.named, ...shards].slice(0, MAX_ADVERT_SHARDS)
}

export function onClaim(job: OwnerState, lease: LeaseState, claim: Claim, nowMs: number): void {
  const { open, spare } = slotsWanted(job, nowMs)
  const wanted = Math.min(claim.count, open + spare)
  const granted = Math.min(wanted, slotsOpenTo(job, lease.node, nowMs))
  notePresent(job, lease.node)
  const slots: SlotState[] = []
  while (slots.length < granted) {
    const lanes = Math.min(job.lanesPerSlot, lanesAllowed(job))
    slots.push(job.addSlot(lease, job.newId(), lanes, job.pool ? 'cold' : 'warm', nowMs))
  }
  // An advert now would only bring a node that was turned away straight back.
  if (granted < wanted) job.reach.turnedAway.add(lease.node)
  else if (granted < claim.count) job.advert.owed = true
  job.send(lease, { type: 'grant', slots: slots.map(slot => slot.id) })
  if (granted === 0) return
  noteNamedShards(job, lease, claim.shards ?? [])
  for (const slot of slots) startOnNamedShard(job, slot, nowMs)
  // Only a pool's slots are still to become warm.
  if (!job.pool) lease.named = []
}
