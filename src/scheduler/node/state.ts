import { present } from '../../base/invariant.js'
import type { Inherited, NodeMessage, Report, Shard } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'
import type { OpenShard } from '../../protocol/messages/shards.js'
import type { Amounts, Equipment } from '../../protocol/needs.js'
import type { Sequence } from '../sequence.js'
import type { MemorySample, Mode, NodeEffect, NodeEvent } from './events.js'

export type { MemorySample, NodeEffect, NodeEvent }

export interface HeldLease {
  /** The owner's number for it. It changes only when a queue's new owner takes the lease over. */
  epoch: number
  /** The job has `maxParallelism`, so its calls may run only until `validUntilMs`. */
  capped: boolean
  isPool: boolean
  /** How many shards each slot runs at once. */
  lanes: number
  /** How long the owner keeps the lease after it last heard from this node. */
  durationMs: number
  sequence: Sequence<NodeMessage>
  /** When bytes last came from the owner, or a new owner appeared. */
  heardAtMs: number
  /** When its stream closed. It stays set until the owner answers on a new one. */
  closedAtMs?: number
  /** When a shard, or part of one, last arrived. A slot is not idle while its shard may be on the way. */
  fedAtMs: number
  /** The owner will not reuse this lease's slots before then. It never falls. */
  validUntilMs: number
  /** When `renew` was last sent. */
  renewedAtMs: number
  /** How many records it has written to the DHT. */
  renewal: number
  /** When it wrote the last. Before the first, it is set so that the first comes due on time. */
  recordAtMs: number
  /** Slots asked for and not yet answered, each as its GPUs. Their resources are set aside. */
  claimed: number[][]
  /** What the owner has granted unasked, until the node has decided whether it has room. No claim is sent meanwhile. */
  offer?: { slots?: number[]; shards: Shard[] }
  /** Too much is unacknowledged, so the job's workers are not read from. */
  throttled: boolean
  /** Invariant: it has every `results` and `failure` that is in `sequence`. */
  shardOfReport: WeakMap<Report, Shard>
  /** From when a new owner appears until it has granted a lease. */
  inherited?: Inherited
  /** By the owner's id. Invariant: each is also among the node's slots. */
  slots: Map<number, HeldSlot>
}

/** A shard under way. Inputs from `next` up to `end` have no report yet. */
export interface Run {
  shard: Shard
  next: number
  end: number
}

export interface HeldSlot {
  /** The owner's number for it. */
  id: number
  /** This node's, which no other slot or run has. */
  key: number
  job: KnownJob
  /** The lease that it was granted under. Once that is no longer the job's, nothing is sent about this slot. */
  lease: HeldLease
  /** The indexes of its devices. Invariant: no other slot or claim has one of them. */
  gpus: number[]
  /** By the run's key. Invariant: it has at most `lease.lanes`. */
  running: Map<number, Run>
  /** Shards that wait for a lane, in order. Invariant: at most `lease.lanes`, and none unless the slot is active. */
  queued: Shard[]
  /** After `active`, it waits for its runs to finish, for them to be stopped, or for its worker to exit. It never goes back. */
  phase: 'active' | 'draining' | 'stopping' | 'closing'
  /** A pool's slot that has no worker loaded. The owner knows it as `cold`. */
  isLoading: boolean
  /** Its call is waiting for other jobs, which may use its CPUs meanwhile. */
  isWaiting?: boolean
  /** Its worker has been killed, so its memory is about to be free. */
  isKilled: boolean
  /** Some run has ended on it. */
  hasWorked?: boolean
  /** How long a pool's first worker took to load. Zero until then, and for other jobs. */
  loadMs: number
  grantedAtMs: number
  /** When it was granted, ended a run, or began or finished loading, whichever was last. */
  idleSinceMs: number
}

export interface KnownJob {
  /** The latest, but with the `needs` of the first, by which slots were reserved. Its shards are in `offered`. */
  advert: Advert
  /** When that came. A job with no lease is forgotten once its adverts stop. */
  advertAtMs: number
  /** When the first came. */
  knownAtMs: number
  /** The advert's `open`, less what has been granted or refused since. */
  wanted: number
  /** The same for its `spare`. */
  spare: number
  /** The advert's `shards`, less those that this node has named since. */
  offered: OpenShard[]
  /** Since when it has had work for a slot that there is no room for; Infinity while it has not. */
  shortSinceMs: number
  /** When it last gave a slot up for another job or for the machine. */
  yieldedAtMs: number
  /** `attaching` lasts from `attach` until `lease`. Invariant: a job whose stream is `open` has a lease. */
  stream: 'none' | 'attaching' | 'open'
  /** The owner has not waited for the last `attach`, nor for a claim. */
  isOffered: boolean
  /** When `attach` was last sent. */
  attachedAtMs: number
  /** Slots are claimed only while it is `ready`. `declined` lasts as long as the lease does. */
  code: 'absent' | 'preparing' | 'ready' | 'declined'
  /** Remembered only so that late adverts are ignored. Invariant: such a job has no lease and wants nothing. */
  over: boolean
  /** When it last got or gave up a slot here; -Infinity if it never had one. */
  servedAtMs: number
  /** For a job with no `funcRam`: the most that a call has lately been seen to use, which later slots set aside. */
  observed: { ramMb: number; atMs: number }
  /** The first input of the last shard that ran short of memory with the node to itself. */
  shedAlone?: number
  /** It outlives its streams. */
  lease?: HeldLease
}

export class NodeState {
  /** By job id. */
  readonly jobs = new Map<string, KnownJob>()
  /** By key: every slot that holds resources, including those of lost leases whose calls have yet to stop. */
  readonly slots = new Map<number, HeldSlot>()
  /** By the run's key. Invariant: a run is here just while it is in that slot's `running`. */
  readonly runs = new Map<number, HeldSlot>()
  /** What it may use now, with what it already uses. Other programs can bring this below `capacity`. */
  available: Amounts
  equipment: Equipment = { gpus: [], runtimes: ['process'] }
  mode: Mode = 'working'
  /** The owner whose small map has just ended here, and until when its next one is waited for. */
  expected: { owner: string; untilMs: number } | undefined
  /** Of the event that is being applied. */
  effects: NodeEffect[] = []
  #nextKey = 0

  constructor(
    readonly self: { peerId: string; name: string; protocol: number },
    /** The most that it ever offers. */
    readonly capacity: Amounts
  ) {
    this.available = capacity
  }

  /** For a slot or a run. Later ones have higher keys. */
  newKey(): number {
    const key = this.#nextKey
    this.#nextKey++
    return key
  }

  /** Sends a message that survives a broken stream. */
  send(job: KnownJob, message: NodeMessage, mayWait = false): void {
    present(job.lease, 'a message in the sequence is sent under a lease').sequence.remember(message)
    if (job.stream === 'open') this.effects.push({ type: 'send', jobId: job.advert.jobId, message, mayWait })
  }
}
