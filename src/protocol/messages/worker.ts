import * as v from 'valibot'
import { bytes, count, label, message, text } from './fields.js'
import { Failure, logStream, Results, Return, type Shard } from './lease.js'

export interface Load {
  type: 'load'
  jobId: string
  node: string
  env: Record<string, string>
  /** The worker reports `over-memory` instead of results if its memory has been above this. */
  ramLimitMb?: number
  /** The code is in this file, or else in the payload. */
  codeFile?: string
  payload?: Uint8Array
  /** Where each package of the manifest is. */
  packageDirs: string[]
  /** Shards run side by side. */
  concurrent?: boolean
  batch?: boolean
  /** The code is `{ class, arguments }`. */
  isClass?: boolean
  /** Results may not refer to the code. */
  detached?: boolean
}

export type AbortReason = 'cancelled' | 'timeout'

/** A worker trusts its daemon, so these have types and no schema. */
export type ToWorker =
  | Load
  /** With `take`, only that many of its inputs are this worker's. */
  | (Shard & { take?: number })
  /** Ends one shard, and leaves the worker running. */
  | { type: 'cancel'; shard: number; reason: AbortReason; graceMs: number }
  | { type: 'abort'; reason: AbortReason }
  /** The payload is the CBOR of what a network thread would tell its script. */
  | { type: 'nested'; payload: Uint8Array }
  | { type: 'unload' }

export const FromWorker = v.variant('type', [
  message('loaded', {}),
  message('load-failed', { reason: text, payload: v.optional(bytes) }),
  message('output', { index: v.optional(count), stream: logStream, payload: bytes }),
  Results,
  Failure,
  Return,
  /** The process is about to exit during the call of this shard's first unreported input. */
  message('exiting', { shard: count }),
  /** Nothing more will be reported on this shard. Unless `settled`, its call is still running. */
  message('cancelled', { shard: count, settled: v.boolean() }),
  message('over-memory', {}),
  /** The payload is the CBOR of what a script would tell its network thread. */
  message('nested', { payload: bytes }),
  /** A call is waiting for other jobs, or no longer is. */
  message('waiting', { on: v.boolean() }),
  message('unloaded', { clean: v.boolean() })
])
export type FromWorker = v.InferOutput<typeof FromWorker>

/** In the launcher's own folder. It connects five times: for these messages, then for descriptors 1 to 4. */
export const LAUNCHER_SOCKET = 'socket'

export interface ToLauncher {
  args: string[]
  env: Record<string, string>
}

export const FromLauncher = v.variant('type', [
  message('started', {}),
  message('exited', { code: v.nullable(count), signal: v.nullable(label), outOfMemory: v.boolean() })
])
export type FromLauncher = v.InferOutput<typeof FromLauncher>
