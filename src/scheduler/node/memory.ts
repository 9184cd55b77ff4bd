import { decline } from './leases.js'
import { release } from './slots.js'
import type { HeldSlot, MemorySample, NodeState } from './state.js'

/** One large call should not hold a job to few slots for good. */
const OBSERVED_HALF_LIFE_MS = 60_000
/** A call that is shed had not finished growing. */
const SHED_MARGIN = 1.25

const inGb = (mb: number): number => Number((mb / 1024).toPrecision(2))

export function overLimit(ramMb: number): string {
  return `it used more than its funcRam of ${inGb(ramMb)} GB`
}

function observe({ job: { observed } }: HeldSlot, usedMb: number, nowMs: number): void {
  const remembered = observed.ramMb * 0.5 ** ((nowMs - observed.atMs) / OBSERVED_HALF_LIFE_MS)
  Object.assign(observed, { ramMb: Math.max(remembered, usedMb), atMs: nowMs })
}

function kill(node: NodeState, slot: HeldSlot, blame?: string): void {
  slot.running!.killed = true
  node.effects.push({ type: 'kill', run: slot.running!.run, blame })
}

/** Shedding is not the input's fault, so it returns to the owner without using up an attempt. */
function shed(node: NodeState, slot: HeldSlot, nowMs: number): void {
  kill(node, slot)
  slot.stopping = true
  release(node, slot, nowMs)
}

/** The last call on the node is short of memory. Requeueing it helps only if other programs are the cause. */
function onShortAlone(node: NodeState, slot: HeldSlot, usedMb: number, sample: MemorySample, nowMs: number): void {
  const { job } = slot
  const { start } = slot.running!.shard
  const tooLarge = job.advert.needs.ramMb === 0 && (usedMb > node.capacity.ramMb || job.shedAlone === start)
  job.shedAlone = start
  if (tooLarge && !sample.biggerNodeExists)
    return kill(
      node,
      slot,
      `it needed more than the ${inGb(Math.min(usedMb, node.capacity.ramMb))} GB that were free there`
    )
  shed(node, slot, nowMs)
  if (tooLarge)
    decline(node, job, `a call needed more than its ${inGb(Math.min(usedMb, node.capacity.ramMb))} GB of free memory`)
}

/** Enforces `funcRam`, and under pressure sheds calls: first those that reserved nothing, and of those the newest. */
export function onMemorySample(node: NodeState, sample: MemorySample, nowMs: number): void {
  let shortMb = -sample.headroomMb
  const live: [HeldSlot, number][] = []
  for (const [run, usedMb] of sample.runs) {
    const slot = node.runs.get(run)
    if (!slot) continue
    const { ramMb } = slot.job.advert.needs
    observe(slot, usedMb, nowMs)
    if (ramMb > 0 && usedMb > ramMb && !slot.running!.killed) kill(node, slot, overLimit(ramMb))
    if (slot.running!.killed) shortMb -= usedMb
    else if (usedMb > 0) live.push([slot, usedMb])
  }
  if (shortMb <= 0) return
  if (sample.idleMb > 0) node.effects.push({ type: 'retire-idle-workers' })
  shortMb -= sample.idleMb
  const reserved = ([slot]: [HeldSlot, number]): number => Number(slot.job.advert.needs.ramMb > 0)
  live.sort((a, b) => reserved(a) - reserved(b) || b[0].running!.run - a[0].running!.run)
  for (const [slot, usedMb] of live) {
    if (shortMb <= 0) return
    shortMb -= usedMb
    observe(slot, usedMb * SHED_MARGIN, nowMs)
    if (node.runs.size === 1) onShortAlone(node, slot, usedMb, sample, nowMs)
    else shed(node, slot, nowMs)
  }
}
