import { EPOCHS_PER_TERM } from '../../protocol/limits.js'
import type { OwnerMessage, Part, Shard, SlotStatus } from '../../protocol/messages/lease.js'
import type { Scaling, Terms } from '../../protocol/messages/queue.js'
import { Sequence } from '../sequence.js'
import type { OwnerEffect, OwnerEvent } from './events.js'
import type { LeaseState, ShardState, SlotState } from './holdings.js'
import type { Nearness } from './nearness.js'
import { OpenInputs, type Range } from './open-inputs.js'
import { type Attempts, type Health, NOTHING_BLOCKED, type Reach, type Verdict } from './troubles.js'

export type { LeaseState, OwnerEffect, OwnerEvent, ShardState, SlotState }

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
  /** For inputs that name files. Undefined while no input is nearer to one node than to another. */
  nearnessTo?(node: string): ((index: number) => Nearness) | undefined
  /** Whether an earlier owner meant the same inputs by these indexes. */
  agrees?(start: number, parts: Part[]): boolean
}

export interface PoolState {
  scaling: Scaling
  /** Inputs that its callers are known to have, and have yet to give. */
  unread: number
  /** How many slots have worked within the scale-down window, as of the last tick. */
  inUse: number
  /** Some worker has loaded, so the function is known to start. */
  everWarm: boolean
  /** Inputs whose caller has gone. Invariant: after each event, none is open, delayed or stayed, and each range has one at a node. */
  withdrawn: Range[]
}

/** What decides whether a batch waits to fill. */
interface Arrivals {
  /** When the inputs up to each index came, oldest first. */
  times: { end: number; atMs: number }[]
  /** Inputs before this one have nothing to wait for, since their caller has given all. */
  lastEnd: number
  /** When the `wake` that has been asked for is due; -Infinity if there is none. */
  wakeAtMs: number
}

interface Sizing {
  /** The most inputs that the next shard may have. Invariant: 1 <= inputs <= MAX_SHARD_INPUTS. */
  inputs: number
  /** It rises when `inputs` is reset, so that shards cut before then do not undo that. */
  generation: number
  /** Of the last shard whose results showed it; Infinity before the first. */
  msPerInput: number
  /** When the earliest shard to have ended was sent, or `inputs` was reset. Shards grow with the time since. */
  sinceMs: number
}

/** What tells a straggler from its peers. */
interface Pace {
  /** By method: how long a call took in each of the latest shards. */
  recentMs: Map<string | undefined, number[]>
  /** The most lanes that the job has had at once. */
  mostLanes: number
  /** The inputs that the user has been told of. */
  named: Set<number>
  /** The stragglers that waited for a copy at the last tick. */
  toCopy: ShardState[]
  /** The nodes that have had a straggler. */
  laggards: Set<string>
}

/** What the nodes were last told. */
interface LastAdvert {
  /** Also the number of adverts so far. */
  serial: number
  atMs: number
  /** Some node believes that there is no work, so any that comes is advertised at once. */
  owed: boolean
  open: number
  spare: number
  /** Since when every advert has wanted slots; Infinity if the last did not. */
  shortSinceMs: number
  /** No advert has listed an input from here on, so no claim gets one by name. */
  offeredEnd: number
}

/**
 * Every input that has been read is in exactly one place: `open`, `delayed`, `stayed`, a shard, or settled. The copy in a
 * race and a void shard are not such places.
 */
export class OwnerState {
  readonly open = new OpenInputs()
  /** Inputs that wait out the delay before another attempt. */
  delayed: { index: number; dueAtMs: number }[] = []
  /** By index, for inputs that have gone wrong and are not settled yet. */
  readonly attempts = new Map<number, Attempts>()
  /** By index: inputs with no attempt left, which get one back if a node that failed them is left out. */
  readonly stayed = new Map<number, Verdict>()
  readonly health: Health = { streaks: new Map(), proven: new Set(), passes: 0, flukes: 0 }
  readonly reach: Reach = {
    willing: [],
    isComplete: false,
    awaitedSinceMs: new Map(),
    absentUntilMs: new Map(),
    takers: [],
    turnedAway: new Set()
  }
  blocked = NOTHING_BLOCKED
  readonly pace: Pace = { recentMs: new Map(), mostLanes: 0, named: new Set(), toCopy: [], laggards: new Set() }
  /** The live leases, by node. A node has at most one. */
  readonly leases = new Map<string, LeaseState>()
  /**
   * The slots that can be sent to, by their number of shards. In the last two, a further shard would wait or does.
   * Invariant: each warm slot of a connected lease is in just one. `refile` keeps this and the next two fields.
   */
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
  /** These four are sums over all live leases, connected or not. Invariant: drainingCount <= slotCount. */
  slotCount = 0
  laneCount = 0
  shardCount = 0
  drainingCount = 0
  readonly arrivals: Arrivals = { times: [], lastEnd: 0, wakeAtMs: -Infinity }
  /** Given for a pool, and so for a queue. */
  readonly pool: PoolState | undefined
  /** The job's `concurrency`. A slot has fewer lanes only where `maxParallelism` leaves no more. */
  readonly lanesPerSlot: number
  /** How many shards a slot should run before another slot is wanted. */
  readonly targetPerSlot: number
  /** In leases that have run out, and stand only until some node is in touch to take their shards. */
  overdueShards = 0
  /** Inputs read so far, and so the index of the next. */
  read = 0
  /** Known once the last input has been read. A pool never has one. */
  total: number | undefined
  /** Settled inputs. Those that were withdrawn count as failed. The job is complete when done + failed = total. */
  done = 0
  failed = 0
  /** Once set, no event has any effect. */
  ended = false
  /** The reader of logs lags, so acknowledgements wait. */
  congested = false
  /** The highest epoch granted. */
  lastEpoch: number
  /** Slots and shards are numbered in one row. Invariant: it is above every id in use, inherited ones included. */
  nextId = 0
  readonly sizing: Sizing = { inputs: 1, generation: 0, msPerInput: Infinity, sinceMs: Infinity }
  readonly advert: LastAdvert = {
    serial: 0,
    atMs: -Infinity,
    owed: true,
    open: 0,
    spare: 0,
    shortSinceMs: Infinity,
    offeredEnd: 0
  }
  /** Of the event that is being applied. */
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
    return this.open.count + this.delayed.length + this.stayed.size + this.shardCount > 0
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
    this.pace.mostLanes = Math.max(this.pace.mostLanes, this.laneCount)
    if (status === 'draining') this.drainingCount++
    this.refile(slot)
    return slot
  }

  addShard(slot: SlotState, id: number, { start, end, careful, retry, crowd }: Range, nowMs: number): ShardState {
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
      overranAtMs: undefined,
      elapsedMs: 0,
      resultBytes: 0,
      failures: 0,
      recalled: false,
      withdrawn: false,
      method: undefined,
      seen: undefined,
      race: undefined,
      copiedTo: undefined,
      isVoid: false
    }
    slot.shards.push(shard)
    slot.crowd = Math.min(slot.crowd, crowd ?? Infinity)
    slot.lease.shards.set(id, shard)
    this.shardCount++
    this.refile(slot)
    return shard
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
    const isUsable = slot.lease.connected && slot.lease.slots.has(slot.id) && slot.status === 'warm'
    if (!isUsable) return
    const load = this.#loadOf(slot)
    slot.filedIn = this.slotsByLoad[load].add(slot)
    if (slot.shards.length > slot.lanes) this.slotsWithQueue.add(slot)
    if (load === 'belowTarget') slot.freeLanes = Math.min(this.targetPerSlot, slot.lanes) - slot.shards.length
    this.freeLanes += slot.freeLanes
  }

  #loadOf({ shards: { length }, lanes, crowd }: SlotState): keyof OwnerState['slotsByLoad'] {
    // A node starts all that it has lanes for, so a slot that must run fewer can have none waiting.
    const mostRunning = Math.min(lanes, crowd)
    const mostHeld = mostRunning < this.lanesPerSlot ? mostRunning : 2 * lanes
    if (length >= mostHeld) return 'full'
    if (length >= lanes) return 'busy'
    return length >= this.targetPerSlot ? 'belowLanes' : 'belowTarget'
  }

  setStatus(slot: SlotState, status: SlotStatus): void {
    if (slot.status === 'draining') return
    if (status === 'draining') this.drainingCount++
    slot.status = status
    this.refile(slot)
  }
}
