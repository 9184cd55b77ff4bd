import type {
  JobSpec,
  LeaseRecord,
  Log,
  NodeMessage,
  OwnerMessage,
  Report,
  Shard
} from '../../protocol/messages/lease.js'
import type { Advert, Needs } from '../../protocol/messages/membership.js'
import type { Sequence } from '../sequence.js'

export interface MemorySample {
  type: 'memory'
  /** What each run's worker uses, with its descendants and without the overhead of a worker. */
  runs: Map<number, number>
  /** What workers with no run use. */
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
  | { type: 'unable'; jobId: string; reason: string }
  | { type: 'report'; run: number; report: Report }
  | { type: 'log'; jobId: string; log: Log }
  /** Nothing of this run executes any more. Follows every `run`, stopped or not. */
  | { type: 'run-ended'; run: number }
  /** What this node may use now, with what it already uses. */
  | { type: 'available'; available: Needs }
  | MemorySample
  /** `draining` lets running shards finish; `evicting` stops them. Neither takes new ones. */
  | { type: 'mode'; mode: NodeState['mode'] }
  | { type: 'tick' }

export type NodeEffect =
  /** Replaces the job's stream with a new one that starts with this message. */
  | { type: 'attach'; jobId: string; owner: string; message: NodeMessage }
  | { type: 'send'; jobId: string; message: NodeMessage }
  | { type: 'close'; jobId: string }
  | { type: 'prepare'; jobId: string; owner: string; needs: Needs; spec: JobSpec; inlineCode?: Uint8Array }
  | { type: 'run'; jobId: string; run: number; shard: Shard }
  | { type: 'stop'; run: number }
  /** Stops a run with no grace. With `blame`, its call fails for lack of memory. */
  | { type: 'kill'; run: number; blame?: string }
  | { type: 'retire-idle-workers' }
  /** Stop or resume reading from the job's workers. */
  | { type: 'throttle'; jobId: string; on: boolean }
  | { type: 'write-record'; record: LeaseRecord }
  /** Undoes `prepare`. */
  | { type: 'forget'; jobId: string }

export interface HeldLease {
  epoch: number
  capped: boolean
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
  /** Slots asked for and not yet answered. Their resources are set aside. */
  claimed: number
  throttled: boolean
  slots: Map<number, HeldSlot>
}

export interface HeldSlot {
  id: number
  job: KnownJob
  lease: HeldLease
  running?: { run: number; shard: Shard; killed?: boolean }
  queued?: Shard
  /** To be released as soon as its run has ended. */
  stopping: boolean
  grantedAtMs: number
  idleSinceMs: number
}

export interface KnownJob {
  advert: Advert
  advertAtMs: number
  /** The advert's `open`, less what has been granted or refused since. */
  wanted: number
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
  readonly slots = new Set<HeldSlot>()
  readonly runs = new Map<number, HeldSlot>()
  available: Needs
  mode: 'working' | 'draining' | 'evicting' = 'working'
  nextRun = 0
  effects: NodeEffect[] = []

  constructor(
    readonly self: { peerId: string; name: string; protocol: number },
    readonly capacity: Needs
  ) {
    this.available = capacity
  }

  /** Sends a message that survives a broken stream. */
  send(job: KnownJob, message: NodeMessage): void {
    job.lease!.sequence.remember(message)
    if (job.stream === 'open') this.effects.push({ type: 'send', jobId: job.advert.jobId, message })
  }
}
