// What an owner knows of inputs that fail or lag, and of the nodes on which they do.
import type { Failure } from '../../protocol/messages/lease.js'

/** A node's failures since its last result. */
export interface Streak {
  nodeName: string
  /** How many of them were not retries, in shards and in inputs. */
  length: number
  firstAttempts: number
  /** The id of the shard that failed last. */
  lastShard: number
  firstAtMs: number
  lastAtMs: number
  /** When another node first had a result at the first attempt, from a shard sent during the streak; else Infinity. */
  contrastAtMs: number
  /** How many such results have come from shards sent since `lastAtMs`. */
  passesSince: number
  /** How many of its failures have succeeded on other nodes since. Invariant: cured <= length. */
  cured: number
  /** One that was sent after `contrastAtMs` has. So neither a run of hard inputs nor a bad moment explains the streak. */
  isConfirmed: boolean
}

/** What one failure adds to its streak, should the input succeed elsewhere. */
export interface Strike {
  streak: Streak
  counts: boolean
  confirms: boolean
}

export interface Health {
  /** By node. A result ends its node's streak. */
  streaks: Map<string, Streak>
  /** The nodes that have had a result. */
  proven: Set<string>
  /** Inputs that succeeded at their first attempt. */
  passes: number
  /** Inputs whose first attempt failed on a node that has had a result since. */
  flukes: number
}

/** The attempts that one input has used up on one node. `strike` is for the first of them in the latest streak. */
export interface Charge {
  failures: number
  crashes: number
  strike?: Strike
}

export interface Attempts {
  /** How many have failed, with those that were given back. */
  made: number
  byNode: Map<string, Charge>
}

/** The failure that used up an input's last attempt. */
export interface Verdict {
  nodeName: string
  failure: Failure
  atMs: number
}

/** The nodes that work could be kept for, whether or not they have a lease. */
export interface Reach {
  /** Those that suit the job and take work, by their own word. */
  willing: string[]
  /** False while the owner has yet to hear from some nodes, and until it is first told of any. */
  isComplete: boolean
  /** By node: since when work has waited for it while it gave no slot. */
  awaitedSinceMs: Map<string, number>
  /** By node: it was awaited in vain, and is not again before then. Infinity for one that is left out. */
  absentUntilMs: Map<string, number>
  /** Invariant: these are the `willing` that are not in `absentUntilMs`. */
  takers: string[]
  /** Nodes whose last claim was cut short because the work was not for them. */
  turnedAway: Set<string>
}

/** Whether a node may run some piece of work. */
export type Admits = (node: string) => boolean

/** The work that the last dispatch could not place, of that which only some nodes may run. */
export interface Blocked {
  /** For open inputs, the lowest first. */
  inputs: Admits[]
  /** For copies of slow calls. */
  copies: Admits[]
  /** The slots with free lanes that may run nothing that waits, and those lanes. They do not count as supply. */
  uselessSlots: number
  uselessLanes: number
}

export const NOTHING_BLOCKED: Readonly<Blocked> = { inputs: [], copies: [], uselessSlots: 0, uselessLanes: 0 }
