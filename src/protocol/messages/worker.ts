import * as v from 'valibot'
import { bytes, count, message, text } from './fields.js'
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
}

/** A worker trusts its daemon, so these have types and no schema. */
export type ToWorker = Load | Shard | { type: 'abort'; reason: 'cancelled' | 'timeout' } | { type: 'unload' }

export const FromWorker = v.variant('type', [
  message('loaded', {}),
  message('load-failed', { reason: text }),
  message('output', { index: v.optional(count), stream: logStream, payload: bytes }),
  Results,
  Failure,
  Return,
  /** The process is about to exit during the call of its shard's first unreported input. */
  message('exiting', {}),
  message('over-memory', {}),
  message('unloaded', { clean: v.boolean() })
])
export type FromWorker = v.InferOutput<typeof FromWorker>
