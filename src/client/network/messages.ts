// What the main thread and the network thread say to each other.
import type { errorClasses } from '../../protocol/errors.js'
import type { Failure, JobSpec, Log } from '../../protocol/messages/lease.js'
import type { Needs } from '../../protocol/messages/membership.js'
import type { RetryPolicy } from '../../scheduler/owner/state.js'
import type { Progress } from '../options.js'

/** The mesh to run on; without one, an embedded node. */
export interface Target {
  home: string
  mesh?: { key: Uint8Array; addresses: string[]; mdns: boolean }
}

export interface JobRequest {
  target: Target
  needs: Needs
  spec: Omit<JobSpec, 'code' | 'manifest'>
  code: Uint8Array
  packageDirs: string[]
  /** Packages that others were seen to load, whether or not they declare them. */
  loadedBy: Map<string, string[]>
  maxParallelism: number
  grow: boolean
  retries: RetryPolicy
  expectedTotal: number | undefined
  /** How long to wait for a node once all have left. */
  patienceMs: number
}

export interface InputChunk {
  /** Packed cells. */
  payload: Uint8Array
  count: number
  /** The offsets of inputs that need no call. Their cells are empty. */
  settled: number[]
  /** How many of those could not be encoded; the rest have a result in the checkpoint. */
  failed: number
  ended: boolean
}

export type ToNetwork =
  | { type: 'connect'; target: Target }
  | { type: 'start'; jobId: string; request: JobRequest }
  | { type: 'inputs'; jobId: string; chunk: InputChunk }
  | { type: 'logs-read'; jobId: string; weight: number }
  | { type: 'cancel'; jobId: string }
  /** Cancel everything, tell the nodes, then wake the thread that waits on `flag`. */
  | { type: 'exit'; flag: Int32Array }

export type JobEvent =
  /** Comes first. `packages` stands for the content of all packages that the function uses. */
  | { type: 'started'; packages: string }
  | { type: 'pull'; count: number; bytes: number }
  | { type: 'results'; node: string; start: number; count: number; payload: Uint8Array }
  | { type: 'failed'; node: string; failure: Failure; attempts: number }
  | { type: 'log'; node: string; log: Log; weight: number }
  | { type: 'progress'; progress: Progress }
  | { type: 'notice'; text: string }
  | { type: 'complete' }
  | { type: 'error'; name: keyof typeof errorClasses; message: string }

export type FromNetwork = JobEvent & { jobId: string }

/** Posting a view would copy all of the buffer behind it, so it gets one of its own, which can be transferred. */
export function transferable(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return bytes.byteLength === bytes.buffer.byteLength ? (bytes as Uint8Array<ArrayBuffer>) : new Uint8Array(bytes)
}
