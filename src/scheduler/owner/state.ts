import type {
  Failure,
  Fetching,
  JobSpec,
  LeaseRecord,
  Log,
  NodeMessage,
  OwnerMessage,
  Shard,
  SlotStatus
} from '../../protocol/messages/lease.js'
import type { Advert, Needs } from '../../protocol/messages/membership.js'
import type { Sequence } from '../sequence.js'
import { OpenInputs, type Range } from './open-inputs.js'

export interface RetryPolicy {
  maxRetries: number
  initialDelayMs: number
  backoffCoefficient: number
  maxDelayMs: number
}

export interface Scaling {
  minContainers: number
  maxContainers: number
  bufferContainers: number
  scaledownWindowMs: number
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
  /** With `spec.concurrency`: how many shards a slot should run before another slot is wanted. */
  targetInputs?: number
  batch?: { maxBatchSize: number; waitMs: number }
  /** Given for a pool, which is a job whose inputs never end. */
  scaling?: Scaling
}

/** Holds the inputs that the owner schedules by index. */
export interface InputSource {
  /** How many inputs from `start` make one shard: at least one, at most `maxCount`. */
  fit(start: number, maxCount: number): number
  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'>
}

export type OwnerEvent =
  /** `count` more inputs. Those at the offsets in `settled` need no call, and `failed` of those could not be encoded. */
  | { type: 'inputs'; count: number; settled: number[]; failed: number; ended: boolean; unread?: number }
  /** The caller of these inputs of a pool has gone. `unread` counts those that its other callers have yet to give. */
  | { type: 'withdraw'; ranges: Range[]; unread: number }
  | { type: 'scale'; scaling: Scaling }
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
  | { type: 'wake' }
  | { type: 'cancel' }

export type OwnerEffect =
  /** The stream ends after a `revoke`. */
  | { type: 'send'; node: string; message: OwnerMessage }
  | { type: 'advertise'; advert: Advert }
  | { type: 'read-record'; node: string }
  | { type: 'results'; nodeName: string; start: number; count: number; payload: Uint8Array }
  | { type: 'failed'; nodeName: string; failure: Failure; attempts: number }
  | { type: 'log'; nodeName: string; log: Log }
  | { type: 'declined'; node: string; nodeName: string; reason: string; thrown?: Uint8Array }
  | { type: 'fetching'; node: string; nodeName: string; fetching: Fetching }
  /** These were withdrawn, and will get no result. */
  | { type: 'dropped'; start: number; count: number }
  /** Asks for the `wake` event by then. */
  | { type: 'wake'; inMs: number }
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
  withdrawn: boolean
}

export interface SlotState {
  id: number
  lease: LeaseState
  /** The running shards, then at most as many that wait at the node. */
  shards: ShardState[]
  /** How many may run at once. */
  lanes: number
  /** The least `crowd` of its shards. */
  crowd: number
  filedIn?: Set<SlotState>
  status: SlotStatus
  /** When it last finished a shard or became warm. */
  idleSinceMs: number
  usedAtMs: number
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
  /** The slots that can be sent to, by their number of shards. In the last two, a further shard would wait or does. */
  readonly slotsByLoad = {
    belowTarget: new Set<SlotState>(),
    belowLanes: new Set<SlotState>(),
    busy: new Set<SlotState>(),
    full: new Set<SlotState>()
  }
  /** Lanes of revoked leases on which a call may still be running. They count against `maxParallelism`. */
  unconfirmed: { node: string; lanes: number; untilMs: number }[] = []
  slotCount = 0
  laneCount = 0
  shardCount = 0
  drainingCount = 0
  /** For a batch: when the inputs up to each index came, oldest first. Those before `lastEnd` have nothing to wait for. */
  readonly arrivals = { times: [] as { end: number; atMs: number }[], lastEnd: 0, wakeAtMs: -Infinity }
  /** `inUse` counts the slots that have worked within the scale-down window. */
  readonly pool: { scaling: Scaling; unread: number; inUse: number; everWarm: boolean; withdrawn: Range[] } | undefined
  readonly lanesPerSlot: number
  readonly targetPerSlot: number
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
  readonly advert = { serial: 0, atMs: -Infinity, owed: true, open: 0, spare: 0, shortSinceMs: Infinity }
  effects: OwnerEffect[] = []

  constructor(
    readonly plan: JobPlan,
    readonly inputs: InputSource
  ) {
    this.lanesPerSlot = plan.spec.concurrency ?? 1
    this.targetPerSlot = plan.targetInputs ?? this.lanesPerSlot
    this.pool = plan.scaling && { scaling: plan.scaling, unread: 0, inUse: 0, everWarm: false, withdrawn: [] }
  }

  *slots(): Generator<SlotState> {
    for (const lease of this.leases.values()) yield* lease.slots.values()
  }

  /** Sends a message that survives a broken stream. */
  send(lease: LeaseState, message: OwnerMessage): void {
    lease.sequence.remember(message)
    if (lease.connected) this.effects.push({ type: 'send', node: lease.node, message })
  }

  /** Call after any change to a slot's shards, or to whether it can be used. */
  refile(slot: SlotState): void {
    slot.filedIn?.delete(slot)
    if (!slot.lease.connected || !slot.lease.slots.has(slot.id) || slot.status !== 'warm') return
    slot.filedIn = this.slotsByLoad[this.#loadOf(slot)].add(slot)
  }

  #loadOf({ shards: { length }, lanes, crowd }: SlotState): keyof OwnerState['slotsByLoad'] {
    // A node starts all that it has lanes for, so a slot that must run fewer can have none waiting.
    const most = Math.min(lanes, crowd)
    if (length >= (most < this.lanesPerSlot ? most : 2 * lanes)) return 'full'
    return length >= lanes ? 'busy' : length >= this.targetPerSlot ? 'belowLanes' : 'belowTarget'
  }

  setStatus(slot: SlotState, status: SlotStatus): void {
    if (slot.status === 'draining') return
    if (status === 'draining') this.drainingCount++
    slot.status = status
    this.refile(slot)
  }
}
