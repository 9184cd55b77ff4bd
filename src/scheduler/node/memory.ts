import { decline } from './leases.js'
import { isWorking } from './room.js'
import { drain, release } from './slots.js'
import type { HeldSlot, MemorySample, NodeState } from './state.js'

/** One large call should not hold a job to few slots for good. */
const OBSERVED_HALF_LIFE_MS = 60_000
/** A call that is shed had not finished growing. */
const SHED_MARGIN = 1.25

const RAREST_MEASURE_MS = 500
/** Twice as fast as one core can fill memory. */
const FASTEST_MB_PER_MS = 4
/** Until then, what a job's calls use is still being learnt. */
const SETTLED_AFTER_MS = 1000

const inGb = (mb: number): number => Number((mb / 1024).toPrecision(2))

export function overLimit(ramMb: number): string {
  return `it used more than its funcRam of ${inGb(ramMb)} GB`
}

function observe({ job: { observed } }: HeldSlot, usedMb: number, nowMs: number): void {
  const remembered = observed.ramMb * 0.5 ** ((nowMs - observed.atMs) / OBSERVED_HALF_LIFE_MS)
  observed.ramMb = Math.max(remembered, usedMb)
  observed.atMs = nowMs
}

function kill(node: NodeState, slot: HeldSlot, blame?: string): void {
  slot.isKilled = true
  node.effects.push({ type: 'kill', slot: slot.key, blame })
}

/** Shedding is not the input's fault, so it returns to the owner without using up an attempt. */
function shed(node: NodeState, slot: HeldSlot, nowMs: number): void {
  kill(node, slot)
  release(node, slot, nowMs)
}

/** The last call on the node is short of memory. Requeueing it helps only if other programs are the cause. */
function onShortAlone(node: NodeState, slot: HeldSlot, usedMb: number, sample: MemorySample, nowMs: number): void {
  const { job } = slot
  // A worker that is still loading has no shard.
  const [first] = slot.running.values()
  const start = first?.shard.start ?? -1
  const isSecondTime = job.shedAlone === start
  const tooLarge = job.advert.needs.ramMb === 0 && (usedMb > node.capacity.ramMb || isSecondTime)
  const freeGb = inGb(Math.min(usedMb, node.capacity.ramMb))
  job.shedAlone = start
  if (tooLarge && !sample.biggerNodeExists)
    return kill(node, slot, `it needed more than the ${freeGb} GB that were free there`)
  shed(node, slot, nowMs)
  if (tooLarge) decline(node, job, `a call needed more than its ${freeGb} GB of free memory`)
}

/** Measuring is most of what a tick costs, so it is left out while no call can reach a limit before the next look. */
export function measureEveryMs(node: NodeState, headroomMb: number, cores: number, nowMs: number): number {
  const working = [...node.slots.values()].filter(isWorking)
  if (working.length === 0) return RAREST_MEASURE_MS
  if (working.some(slot => slot.job.advert.needs.ramMb > 0 || nowMs - slot.grantedAtMs < SETTLED_AFTER_MS)) return 0
  return Math.min(RAREST_MEASURE_MS, headroomMb / Math.min(working.length, cores) / FASTEST_MB_PER_MS)
}

const newestOf = (slot: HeldSlot): number => Math.max(slot.key, ...slot.running.keys())

/** The lowest goes first. */
function rankToShed(slot: HeldSlot): number {
  if (!isWorking(slot)) return 0
  return slot.job.advert.needs.ramMb > 0 ? 2 : 1
}

/**
 * Enforces `funcRam`. Under pressure it ends idle workers, and then sheds calls: first those that reserved nothing, and
 * of those the newest.
 */
export function onMemorySample(node: NodeState, sample: MemorySample, nowMs: number): void {
  let shortMb = -sample.headroomMb
  const live: [HeldSlot, number][] = []
  for (const [key, usedMb] of sample.slots) {
    const slot = node.slots.get(key)
    if (!slot) continue
    const { ramMb } = slot.job.advert.needs
    observe(slot, usedMb, nowMs)
    const isOverLimit = ramMb > 0 && usedMb > ramMb
    if (isOverLimit && !slot.isKilled && isWorking(slot)) kill(node, slot, overLimit(ramMb))
    if (slot.isKilled || slot.phase === 'closing') shortMb -= usedMb
    else if (usedMb > 0) live.push([slot, usedMb])
  }
  if (shortMb <= 0) return
  if (sample.idleMb > 0) node.effects.push({ type: 'retire-idle-workers' })
  shortMb -= sample.idleMb
  live.sort(([a], [b]) => rankToShed(a) - rankToShed(b) || newestOf(b) - newestOf(a))
  const isAlone = [...node.slots.values()].filter(isWorking).length === 1
  for (const [slot, usedMb] of live) {
    if (shortMb <= 0) return
    shortMb -= usedMb
    slot.job.yieldedAtMs = nowMs
    observe(slot, usedMb * SHED_MARGIN, nowMs)
    if (!isWorking(slot)) drain(node, slot, nowMs)
    else if (isAlone) onShortAlone(node, slot, usedMb, sample, nowMs)
    else shed(node, slot, nowMs)
  }
}
