import type { Failure, JobSpec, LeaseRecord, Log, NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'
import type { Advert, Needs } from '../../protocol/messages/membership.js'
import type { Sequence } from '../sequence.js'
import { OpenInputs, type Range } from './open-inputs.js'

export interface RetryPolicy {
  maxRetries: number
  initialDelayMs: number
  backoffCoefficient: number
  maxDelayMs: number
}

export interface JobPlan {
  jobId: string
  owner: string
  protocol: number
  needs: Needs
  spec: JobSpec
  inlineCode?: Uint8Array
  maxParallelism: number
  grow: boolean
  retries: RetryPolicy
  /** The number of inputs, where it is known before they are read. */
  expectedTotal?: number
}

/** Holds the inputs that the owner schedules by index. */
export interface InputSource {
  /** How many inputs from `start` make one shard: at least one, at most `maxCount`. */
  fit(start: number, maxCount: number): number
  pack(start: number, count: number): Uint8Array
}

export type OwnerEvent =
  /** `count` more inputs. Those at the offsets in `settled` need no call, and `failed` of those could not be encoded. */
  | { type: 'inputs'; count: number; settled: number[]; failed: number; ended: boolean }
  | { type: 'message'; node: string; message: NodeMessage }
  /** Part of a long message arrived. */
  | { type: 'heard'; node: string }
  | { type: 'stream-closed'; node: string }
  /** The node's port refuses connections: its daemon has ended, and its workers with it. */
  | { type: 'node-gone'; node: string }
  | { type: 'record'; record: LeaseRecord }
  /** While the reader of logs lags, acknowledgements are held back, which makes nodes pause their workers. */
  | { type: 'congested'; on: boolean }
  | { type: 'tick' }
  | { type: 'cancel' }

export type OwnerEffect =
  /** The stream ends after a `revoke`. */
  | { type: 'send'; node: string; message: OwnerMessage }
  | { type: 'advertise'; advert: Advert }
  | { type: 'read-record'; node: string }
  | { type: 'results'; nodeName: string; start: number; count: number; payload: Uint8Array }
  | { type: 'failed'; nodeName: string; failure: Failure; attempts: number }
  | { type: 'log'; nodeName: string; log: Log }
  | { type: 'declined'; node: string; nodeName: string; reason: string }
  | { type: 'complete' }

export interface ShardState extends Range {
  id: number
  slot: SlotState
  /** The first input with no report yet. */
  next: number
  sizing: number
  sentAtMs: number
  elapsedMs: number
  resultBytes: number
  recalled: boolean
}

export interface SlotState {
  id: number
  lease: LeaseState
  /** The running shard, then at most one that waits at the node. */
  shards: ShardState[]
}

export interface LeaseState {
  node: string
  nodeName: string
  epoch: number
  connected: boolean
  heardAtMs: number
  closedAtMs?: number
  /** DHT records keep the lease alive until then. */
  vouchedUntilMs: number
  renewalSeen: number
  recordReadAtMs: number
  gone: boolean
  acked: number
  sequence: Sequence<OwnerMessage>
  slots: Map<number, SlotState>
  shards: Map<number, ShardState>
}

/** Every input that has been read is in exactly one place: `open`, `delayed`, a shard, or settled. */
export class OwnerState {
  readonly open = new OpenInputs()
  delayed: { index: number; dueAtMs: number }[] = []
  readonly attempts = new Map<number, { failures: number; crashes: number }>()
  readonly leases = new Map<string, LeaseState>()
  /** Slots of connected leases, by how many shards they hold. */
  readonly slotsByLoad = [new Set<SlotState>(), new Set<SlotState>(), new Set<SlotState>()] as const
  /** Slots of revoked leases on which a call may still be running. They count against `maxParallelism`. */
  unconfirmed: { node: string; slots: number; untilMs: number }[] = []
  slotCount = 0
  /** In leases that have run out, and stand only until some node is in touch to take their shards. */
  overdueShards = 0
  /** Inputs read so far. */
  read = 0
  total: number | undefined
  done = 0
  failed = 0
  ended = false
  congested = false
  lastEpoch = 0
  nextId = 0
  /** `generation` rises when `inputs` is reset, so that shards cut before then do not undo it. */
  readonly sizing = { inputs: 1, generation: 0, msPerInput: Infinity }
  /** `owed`: some node was last told that there is no work. */
  readonly advert = { serial: 0, atMs: -Infinity, owed: true, shortSinceMs: Infinity }
  effects: OwnerEffect[] = []

  constructor(
    readonly plan: JobPlan,
    readonly inputs: InputSource
  ) {}

  /** Sends a message that survives a broken stream. */
  send(lease: LeaseState, message: OwnerMessage): void {
    lease.sequence.remember(message)
    if (lease.connected) this.effects.push({ type: 'send', node: lease.node, message })
  }

  /** Call after any change to a slot's shards, or to whether it can be used. */
  refile(slot: SlotState): void {
    for (const slots of this.slotsByLoad) slots.delete(slot)
    if (slot.lease.connected && slot.lease.slots.has(slot.id)) this.slotsByLoad[slot.shards.length]!.add(slot)
  }
}
