// What an owner knows of one node: its lease, the lease's slots, and their shards.
import type { OwnerMessage, SlotStatus } from '../../protocol/messages/lease.js'
import type { ShardRange } from '../../protocol/messages/shards.js'
import type { Sequence } from '../sequence.js'
import type { Range } from './open-inputs.js'

/** Inputs that are out at a node. `end` falls when the node returns some. */
export interface ShardState extends Range {
  id: number
  slot: SlotState
  /** The first input with no report yet. Invariant: start <= next <= end, and the shard ends when next = end. */
  next: number
  /** The `generation` of the job's sizing when it was cut, or when it overran. */
  sizing: number
  sentAtMs: number
  /** When its node handed back the rest of it for taking too long. */
  overranAtMs: number | undefined
  /** How long its calls took, and how large their results are, over its reports so far. */
  elapsedMs: number
  resultBytes: number
  /** How many of its inputs were reported as failed, whether or not they are tried again. */
  failures: number
  /** Whether `recall` has been sent for it, and whether `withdraw` has. Each is sent at most once. */
  recalled: boolean
  withdrawn: boolean
  /** Of a pool's class: the method of its first input. */
  method: string | undefined
  /** Since when it has been seen running with this `next`. */
  seen: { next: number; sinceMs: number } | undefined
  /** Invariant: both shards have it, they end at the same input, and the copy has had no report. */
  race: { original: ShardState; copy: ShardState } | undefined
  /** The nodes that have had a copy of its slow call. */
  copiedTo: Set<string> | undefined
  /** It has lost or left a race, so it holds no input any more. Its reports only show when its lane is free. */
  isVoid: boolean
}

export interface SlotState {
  id: number
  lease: LeaseState
  /** The running shards, then at most as many that wait at the node. */
  shards: ShardState[]
  /** How many may run at once. */
  lanes: number
  /** The least `crowd` of its shards, or Infinity if none has one. */
  crowd: number
  /** The set of the job's `slotsByLoad` that it was last put in. It is in no other. */
  filedIn?: Set<SlotState>
  /** Its part of the job's `freeLanes`. */
  freeLanes: number
  /** Only a warm slot gets shards. Invariant: a draining one stays so. */
  status: SlotStatus
  /** When it last finished a shard or became warm. */
  idleSinceMs: number
  /** When it last finished a shard; -Infinity if it never has. */
  usedAtMs: number
}

export interface LeaseState {
  /** The holder's peer id. */
  node: string
  nodeName: string
  /** Reports are accepted only under this number. A node's next lease has a higher one. */
  epoch: number
  /** It has a stream. Without one, messages for it wait in `sequence`, and its slots get no shards. */
  connected: boolean
  /** When bytes last came on its stream. Records in the DHT do not move it. */
  heardAtMs: number
  /** When its stream closed. Invariant: it is not set while `connected`. */
  closedAtMs?: number
  /** DHT records keep the lease alive until then. */
  vouchedUntilMs: number
  /** The highest `renewal` read from its DHT record. Only a higher one shows that the node is alive. */
  renewalSeen: number
  /** When a read of that record was last asked for. */
  recordReadAtMs: number
  /** Its port refuses connections, so nothing of this lease still runs. */
  gone: boolean
  /** How many of its messages we have told it to forget. Invariant: it never falls, and acked <= sequence.received. */
  acked: number
  /** Queues only: how many of its messages are on two disks. Invariant: acked <= committed <= sequence.received. */
  committed: number
  /** How many of the next messages on its stream are copies of ones that have been counted. Set by each `attach`. */
  repeatsDue: number
  /** The ids of the shards that it had from an earlier owner, whether or not they were taken over. */
  inherited: Set<number>
  /** A slot that the node does not have, for inherited shards that have ended there. It goes when they are reported. */
  holding?: SlotState
  /** Shards that its claims named, for slots that are not warm yet. They stay open to all meanwhile. */
  named: ShardRange[]
  /** The lowest open input at the time that one of its named shards last went ahead of that. */
  passedOver?: number
  sequence: Sequence<OwnerMessage>
  /** By id. */
  slots: Map<number, SlotState>
  /** By id. Invariant: these are just the shards of its slots. */
  shards: Map<number, ShardState>
}
