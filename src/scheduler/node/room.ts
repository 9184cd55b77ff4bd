import type { Gpu, Needs } from '../../protocol/messages/membership.js'
import { type Amounts, fits, gpuMatches, hasGpus } from '../../protocol/needs.js'
import type { HeldSlot, KnownJob, NodeState } from './state.js'

const EMPTY_WORKER_MB = 16

export interface Room extends Amounts {
  gpus: Gpu[]
  /** A tiny `funcCpu` would otherwise start more processes than the machine has memory for. */
  workers: number
}

/** However much a job was seen to use, one call of it may try. */
export function needsOf(node: NodeState, { advert: { needs }, observed }: KnownJob): Needs {
  return needs.ramMb > 0 ? needs : { ...needs, ramMb: Math.min(observed.ramMb, node.available.ramMb) }
}

export function hasRoom(room: Room, needs: Needs): boolean {
  return room.workers > 0 && fits(needs, room) && hasGpus(needs, room.gpus)
}

/** The smallest that will do, which leaves the large ones for jobs that need them. */
export function chooseGpus({ gpu: need }: Needs, room: Room): number[] {
  if (!need) return []
  return room.gpus
    .filter(gpu => gpuMatches(need, gpu))
    .sort((a, b) => (a.memoryGb ?? 0) - (b.memoryGb ?? 0))
    .slice(0, need.count)
    .map(gpu => gpu.index)
}

export function take(room: Room, needs: Needs, gpus: number[]): void {
  room.milliCpus -= needs.milliCpus
  room.ramMb -= needs.ramMb
  room.workers--
  if (gpus.length > 0) room.gpus = room.gpus.filter(gpu => !gpus.includes(gpu.index))
}

export function heldBy(node: NodeState, slot: HeldSlot): Needs {
  const needs = needsOf(node, slot.job)
  return slot.isWaiting ? { ...needs, milliCpus: 0 } : needs
}

/** What is neither held nor claimed, with what the `ignored` slots hold. */
export function freeRoom(node: NodeState, ignored?: (slot: HeldSlot) => boolean): Room {
  const { capacity, available } = node
  const room = {
    milliCpus: available.milliCpus,
    ramMb: available.ramMb,
    gpus: node.equipment.gpus.filter(gpu => gpu.state !== 'busy'),
    workers: Math.max(Math.ceil(capacity.milliCpus / 1000), Math.floor(available.ramMb / EMPTY_WORKER_MB))
  }
  for (const slot of node.slots.values()) if (!ignored?.(slot)) take(room, heldBy(node, slot), slot.gpus)
  for (const job of node.jobs.values())
    for (const gpus of job.lease?.claimed ?? []) take(room, needsOf(node, job), gpus)
  return room
}

export const isLeaving = (slot: HeldSlot): boolean => slot.phase !== 'active'

export const isWorking = (slot: HeldSlot): boolean => slot.running.size > 0 || slot.isLoading

/** Whether the job could use one of these devices. */
export function couldUse(node: NodeState, { advert: { needs } }: KnownJob, gpus: number[]): boolean {
  return node.equipment.gpus.some(gpu => gpus.includes(gpu.index) && needs.gpu && gpuMatches(needs.gpu, gpu))
}
