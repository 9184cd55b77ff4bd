// What can happen to the scheduler of a node, and what it can ask to have done.
import type {
  Fetching,
  JobSpec,
  LeaseRecord,
  Log,
  NodeMessage,
  OwnerMessage,
  Report,
  Shard
} from '../../protocol/messages/lease.js'
import type { Advert, Needs } from '../../protocol/messages/membership.js'
import type { Amounts, Equipment } from '../../protocol/needs.js'

/** `draining` lets running shards finish; `evicting` stops them. Neither takes new ones. */
export type Mode = 'working' | 'draining' | 'evicting'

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
  /** For a job that is new here. A lease and a slot follow on the stream of the owner's last job. */
  | { type: 'offer'; advert: Advert }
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
  | { type: 'mode'; mode: Mode }
  | { type: 'tick' }
  | { type: 'wake' }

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
  /** Asks for the event `wake`, sooner than the next tick. */
  | { type: 'wake'; inMs: number }
  /** Undoes `prepare`. */
  | { type: 'forget'; jobId: string }
