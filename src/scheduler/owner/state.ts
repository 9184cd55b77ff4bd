import { EPOCHS_PER_TERM } from '../../protocol/limits.js'
import type {
  Failure,
  Fetching,
  LeaseRecord,
  Log,
  NodeMessage,
  OwnerMessage,
  Part,
  Shard,
  SlotStatus
} from '../../protocol/messages/lease.js'
import type { Advert, ShardRange } from '../../protocol/messages/membership.js'
import type { Scaling, Terms } from '../../protocol/messages/queue.js'
import { Sequence } from '../sequence.js'
import { OpenInputs, type Range } from './open-inputs.js'

export interface JobPlan extends Terms {
  jobId: string
  owner: string
  protocol: number
  inlineCode?: Uint8Array
  /** Given for a queue. Its owner acknowledges only what is on disk, so that a node can give the rest to the next. */
  term?: number
  /** The number of inputs, where it is known before they are read. */
  expectedTotal?: number
  /** Given for a map that is expected to take next to no time: the node to try first, with all inputs in one shard. */
  briefOn?: string
  /** Given for a pool, which is a job whose inputs never end. */
  scaling?: Scaling
}

/** Holds the inputs that the owner schedules by index. */
export interface InputSource {
  /** How many inputs from `start` make one shard: at least one, at most `maxCount`. */
  fit(start: number, maxCount: number): number
  pack(start: number, count: number): Pick<Shard, 'payload' | 'parts'>
  /** The size of these inputs, for adverts. It reads no disk, so it may be an estimate. */
  bytesOf(start: number, count: number): number
  /** Whether an earlier owner meant the same inputs by these indexes. */
  agrees?(start: number, parts: Part[]): boolean
}

export type OwnerEvent =
  /** `count` more inputs. Those at the offsets in `settled` need no call, and `failed` of those could not be encoded. */
  | { type: 'inputs'; count: number; settled: number[]; failed: number; ended: boolean; unread?: number }
  /** The caller of these inputs of a pool has gone. `unread` counts those that its other callers have yet to give. */
  | { type: 'withdraw'; ranges: Range[]; unread: number }
  | { type: 'scale'; scaling: Scaling }
  /** For a queue: inputs that are on disk, less those that the `records` of an earlier owner's leases list. */
  | { type: 'stored'; ranges: Range[]; mayWait: boolean; records?: LeaseRecord[] }
  /** For a queue: so many messages of each lease are on disk. */
  | { type: 'committed'; marks: [lease: LeaseState, received: number][] }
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
  /** For the record alone. `lost` counts the inputs that it gave up without a word, because its slot went away. */
  | { type: 'shard-ended'; shard: ShardState; lost: number }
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
  failures: number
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
  /** Its part of the job's `freeLanes`. */
  freeLanes: number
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
  committed: number
  /** How many of the next messages on its stream are copies of ones that have been counted. Set by each `attach`. */
  repeatsDue: number
  /** The shards that it had from an earlier owner. */
  inherited: Set<number>
  holding?: SlotState
  /** Shards that its claims named, for slots that are not warm yet. They stay open to all meanwhile. */
  named: ShardRange[]
  /** The lowest open input at the time that one of its named shards last went ahead of that. */
  passedOver?: number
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
  /** Those of them in which a shard waits. */
  readonly slotsWithQueue = new Set<SlotState>()
  /** How many more shards they can take before all are at their target. */
  freeLanes = 0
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
  lastEpoch: number
  nextId = 0
  /** `generation` rises when `inputs` is reset, so that shards cut before then do not undo it. */
  readonly sizing = { inputs: 1, generation: 0, msPerInput: Infinity, sinceMs: Infinity }
  /** `owed`: some node was last told that there is no work. */
  readonly advert = { serial: 0, atMs: -Infinity, owed: true, open: 0, spare: 0, shortSinceMs: Infinity, offeredEnd: 0 }
  effects: OwnerEffect[] = []

  constructor(
    readonly plan: JobPlan,
    readonly inputs: InputSource
  ) {
    this.lastEpoch = (plan.term ?? 0) * EPOCHS_PER_TERM
    this.lanesPerSlot = plan.spec.concurrency ?? 1
    this.targetPerSlot = plan.targetInputs ?? this.lanesPerSlot
    this.pool = plan.scaling && { scaling: plan.scaling, unread: 0, inUse: 0, everWarm: false, withdrawn: [] }
  }

  /** Some input has been given and has no outcome. */
  get hasWork(): boolean {
    return this.open.count + this.delayed.length + this.shardCount > 0
  }

  /** For a slot or a shard. */
  newId(): number {
    const id = this.nextId
    this.nextId++
    return id
  }

  addLease(node: string, nodeName: string, epoch: number, nowMs: number): LeaseState {
    const lease: LeaseState = {
      node,
      nodeName,
      epoch,
      connected: true,
      heardAtMs: nowMs,
      vouchedUntilMs: -Infinity,
      renewalSeen: -1,
      recordReadAtMs: -Infinity,
      gone: false,
      acked: 0,
      committed: 0,
      repeatsDue: 0,
      inherited: new Set(),
      named: [],
      sequence: new Sequence(),
      slots: new Map(),
      shards: new Map()
    }
    this.leases.set(node, lease)
    return lease
  }

  addSlot(lease: LeaseState, id: number, lanes: number, status: SlotStatus, nowMs: number): SlotState {
    const slot: SlotState = {
      id,
      lease,
      shards: [],
      lanes,
      crowd: Infinity,
      freeLanes: 0,
      status,
      idleSinceMs: nowMs,
      usedAtMs: -Infinity
    }
    lease.slots.set(id, slot)
    this.slotCount++
    this.laneCount += lanes
    if (status === 'draining') this.drainingCount++
    this.refile(slot)
    return slot
  }

  addShard(slot: SlotState, id: number, { start, end, careful, retry, crowd }: Range, nowMs: number): void {
    const shard: ShardState = {
      start,
      end,
      careful,
      retry,
      crowd,
      id,
      slot,
      next: start,
      sizing: this.sizing.generation,
      sentAtMs: nowMs,
      elapsedMs: 0,
      resultBytes: 0,
      failures: 0,
      recalled: false,
      withdrawn: false
    }
    slot.shards.push(shard)
    slot.crowd = Math.min(slot.crowd, crowd ?? Infinity)
    slot.lease.shards.set(id, shard)
    this.shardCount++
    this.refile(slot)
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
    this.slotsWithQueue.delete(slot)
    this.freeLanes -= slot.freeLanes
    slot.freeLanes = 0
    if (!slot.lease.connected || !slot.lease.slots.has(slot.id) || slot.status !== 'warm') return
    const load = this.#loadOf(slot)
    slot.filedIn = this.slotsByLoad[load].add(slot)
    if (slot.shards.length > slot.lanes) this.slotsWithQueue.add(slot)
    if (load === 'belowTarget') slot.freeLanes = Math.min(this.targetPerSlot, slot.lanes) - slot.shards.length
    this.freeLanes += slot.freeLanes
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
