import type {
  Fetching,
  Inherited,
  JobSpec,
  LeaseRecord,
  Log,
  NodeMessage,
  OwnerMessage,
  Report,
  Shard
} from '../../protocol/messages/lease.js'
import type { Advert, Needs, OpenShard } from '../../protocol/messages/membership.js'
import type { Amounts, Equipment } from '../../protocol/needs.js'
import type { Sequence } from '../sequence.js'

export interface MemorySample {
  type: 'memory'
  /** What each slot's worker uses, with its descendants and without the overhead of a worker. */
  slots: Map<number, number>
  /** What workers with no slot use. */
  idleMb: number
  /** How much more we may use; below zero, the machine is under pressure. */
  headroomMb: number
  /** Whether the mesh has a node with clearly more memory. */
  biggerNodeExists: boolean
}

export type NodeEvent =
  | { type: 'advert'; advert: Advert }
  /** A new connection to an owner may mean that the old one is dead. */
  | { type: 'owner-linked'; owner: string }
  | { type: 'message'; jobId: string; message: OwnerMessage }
  | { type: 'heard'; jobId: string }
  | { type: 'stream-closed'; jobId: string }
  | { type: 'prepared'; jobId: string }
  /** This node cannot run the job, for a reason that is not the fault of any input. */
  | { type: 'unable'; jobId: string; reason: string; thrown?: Uint8Array }
  | { type: 'report'; run: number; report: Report }
  /** Passed on to the owner as it is. */
  | { type: 'news'; jobId: string; message: Log | Fetching }
  /** A pool's slot has lost its worker and is starting another, or has one loaded. */
  | { type: 'loading'; slot: number; isLoading: boolean }
  | { type: 'waiting'; slot: number; isWaiting: boolean }
  /** Its worker has exited, or has been taken off it. Follows every `close-slot`. */
  | { type: 'slot-closed'; slot: number }
  | { type: 'equipment'; equipment: Equipment }
  /** Nothing of this run executes any more. Follows every `run`, stopped or not. */
  | { type: 'run-ended'; run: number }
  /** What this node may use now, with what it already uses. */
  | { type: 'available'; available: Amounts }
  | MemorySample
  /** `draining` lets running shards finish; `evicting` stops them. Neither takes new ones. */
  | { type: 'mode'; mode: NodeState['mode'] }
  | { type: 'tick' }

export type NodeEffect =
  /** Replaces the job's stream with a new one that starts with this message. */
  | { type: 'attach'; jobId: string; owner: string; message: NodeMessage }
  | { type: 'send'; jobId: string; message: NodeMessage; mayWait?: boolean }
  | { type: 'close'; jobId: string }
  | { type: 'prepare'; jobId: string; owner: string; needs: Needs; spec: JobSpec; inlineCode?: Uint8Array }
  /** Here and below, `slot` is the slot's key. A pool's slot loads a worker at once. */
  | { type: 'open-slot'; jobId: string; slot: number; gpus: number[] }
  | { type: 'run'; slot: number; run: number; shard: Shard }
  /** Ends one run, and spares its worker if it can. */
  | { type: 'withdraw'; slot: number; run: number }
  /** Ends all runs of the slot. */
  | { type: 'stop'; slot: number }
  /** The same with no grace. With `blame`, the call fails for lack of memory. */
  | { type: 'kill'; slot: number; blame?: string }
  /** Comes when no run is left. */
  | { type: 'close-slot'; slot: number }
  | { type: 'retire-idle-workers' }
  /** Comes after the `stop` or `close-slot` of each of its slots. */
  | { type: 'lease-dropped'; jobId: string }
  /** Stop or resume reading from the job's workers. */
  | { type: 'throttle'; jobId: string; on: boolean }
  | { type: 'write-record'; record: LeaseRecord }
  /** Undoes `prepare`. */
  | { type: 'forget'; jobId: string }

export interface HeldLease {
  epoch: number
  capped: boolean
  isPool: boolean
  /** How many shards each slot runs at once. */
  lanes: number
  durationMs: number
  sequence: Sequence<NodeMessage>
  heardAtMs: number
  closedAtMs?: number
  /** When a shard, or part of one, last arrived. A slot is not idle while its shard may be on the way. */
  fedAtMs: number
  /** The owner will not reuse this lease's slots before then. */
  validUntilMs: number
  renewedAtMs: number
  renewal: number
  recordAtMs: number
  /** Slots asked for and not yet answered, each as its GPUs. Their resources are set aside. */
  claimed: number[][]
  throttled: boolean
  shardOfReport: WeakMap<Report, Shard>
  /** From when a new owner appears until it has granted a lease. */
  inherited?: Inherited
  slots: Map<number, HeldSlot>
}

export interface HeldSlot {
  /** The owner's number for it. */
  id: number
  /** This node's, which no other slot or run has. */
  key: number
  job: KnownJob
  lease: HeldLease
  gpus: number[]
  /** By run. Inputs from `next` up to `end` have no report yet. */
  running: Map<number, { shard: Shard; next: number; end: number }>
  queued: Shard[]
  /** After `active`, it waits for its runs to finish, for them to be stopped, or for its worker to exit. */
  phase: 'active' | 'draining' | 'stopping' | 'closing'
  isLoading: boolean
  /** Its call is waiting for other jobs, which may use its CPUs meanwhile. */
  isWaiting?: boolean
  /** Its memory is about to be free. */
  isKilled: boolean
  hasWorked?: boolean
  /** How long a pool's first worker took to load. */
  loadMs: number
  grantedAtMs: number
  idleSinceMs: number
}

export interface KnownJob {
  advert: Advert
  advertAtMs: number
  /** The advert's `open`, less what has been granted or refused since. */
  wanted: number
  /** The same for its `spare`. */
  spare: number
  /** The advert's `shards`, less those that this node has named since. */
  offered: OpenShard[]
  /** Since when it has had work for a slot that there is no room for. */
  shortSinceMs: number
  yieldedAtMs: number
  stream: 'none' | 'attaching' | 'open'
  attachedAtMs: number
  code: 'absent' | 'preparing' | 'ready' | 'declined'
  /** Remembered only so that late adverts are ignored. */
  over: boolean
  /** When it last got or gave up a slot here; -Infinity if it never had one. */
  servedAtMs: number
  /** For a job with no `funcRam`: the most that a call has lately been seen to use, which later slots set aside. */
  observed: { ramMb: number; atMs: number }
  /** The first input of the last shard that ran short of memory with the node to itself. */
  shedAlone?: number
  lease?: HeldLease
}

export class NodeState {
  readonly jobs = new Map<string, KnownJob>()
  /** Every slot that holds resources, including those of lost leases whose calls have yet to stop. */
  readonly slots = new Map<number, HeldSlot>()
  readonly runs = new Map<number, HeldSlot>()
  available: Amounts
  equipment: Equipment = { gpus: [], runtimes: ['process'] }
  mode: 'working' | 'draining' | 'evicting' = 'working'
  nextKey = 0
  effects: NodeEffect[] = []

  constructor(
    readonly self: { peerId: string; name: string; protocol: number },
    readonly capacity: Amounts
  ) {
    this.available = capacity
  }

  /** Sends a message that survives a broken stream. */
  send(job: KnownJob, message: NodeMessage, mayWait = false): void {
    job.lease!.sequence.remember(message)
    if (job.stream === 'open') this.effects.push({ type: 'send', jobId: job.advert.jobId, message, mayWait })
  }
}
