import * as v from 'valibot'
import type { Reply } from '../questions.js'
import { PROJECT } from '../volume-names.js'
import type { Imports } from './environment.js'
import { amount, bytes, count, jobId, label, message, text } from './fields.js'
import { Failure, logStream, Results, Return, type ScriptProcess, type Shard } from './lease.js'
import { anyPath, type Attachment, volumeName } from './volume.js'

/** Where a worker in a container finds its views of volumes. */
export const VOLUMES_DIR = '/.burla/volumes'
/** The folder that every machine mounts, on a node with `--nfs`. */
export const MOUNTED_DIR = '/.burla/mounted'

/** How a worker's paths come to mean what they mean to its script. */
export interface Paths {
  /** Where calls run, as this process reaches it. Without it they run in a scratch folder, whose files nobody gets. */
  cwd?: string
  /** The script's own path for `cwd`, if that is a copy. */
  root?: string
  /** Each path that no mount has, and the folder that hooks put in its place. */
  mapped: [at: string, dir: string][]
  /** What is the worker's own, although it lies under one of those. */
  own: string[]
  /** Otherwise a call that comes to `/workspace/shared` has the worker say `wants-shared`. */
  hasShared: boolean
}

export interface Load {
  type: 'load'
  jobId: string
  node: string
  env: Record<string, string>
  script?: ScriptProcess
  /** The worker reports `over-memory` instead of results if its memory has been above this. */
  ramLimitMb?: number
  /** The daemon times each call by it. See `gathering`. */
  timeoutMs?: number
  /** The code is in this file, or else in the payload. */
  codeFile?: string
  payload?: Uint8Array
  /** Where each package of the manifest is. */
  packageDirs: string[]
  /** For a Python function. */
  imports?: Imports
  /** Given unless those paths are this machine's: the layout of the script's environment, and where to ask for more. */
  environment?: { dir: string; socket: string }
  /** Shards run side by side. */
  concurrent?: boolean
  batch?: boolean
  /** The code is `{ class, arguments }`. */
  isClass?: boolean
  /** Results may not refer to the code. */
  detached?: boolean
  paths: Paths
  /** Given if the function can reach any volume, or has a copy of the script's folder. */
  volumes?: {
    /** Where the answers to questions that block appear. */
    dir: string
    /** Those with a path of their own. */
    mounted: Attachment[]
    /** The one among them whose path is a folder that other workers write in too. */
    direct?: string
    inContainer: boolean
    isPool: boolean
    /** What is written is in the volume at once, so there is nothing to settle. */
    isInPlace: boolean
  }
}

/** A volume, a path in it, and whether a call has written there, and not just asked for it. */
const NamedPath = v.tuple([v.union([volumeName, v.literal(PROJECT)]), v.string(), v.boolean()])
export type NamedPath = v.InferOutput<typeof NamedPath>

/** The paths that one call has named, and those of the worker's other running calls. */
const PathOwners = v.object({
  own: v.array(NamedPath),
  others: v.array(NamedPath),
  /** Given if calls run side by side. `look` is the answer to one from before `others` was put together. */
  beside: v.optional(v.object({ look: count, hasNeighbours: v.boolean() }))
})
export type PathOwners = v.InferOutput<typeof PathOwners>

const texts = v.array(v.string())

const ProjectQuestion = v.variant('op', [
  v.object({ op: v.literal('show') }),
  /** The strings in each of the next inputs. */
  v.object({ op: v.literal('need'), names: v.array(texts) }),
  v.object({ op: v.literal('bring'), texts, isExact: v.boolean(), blocks: v.optional(v.boolean()) })
])
export type ProjectQuestion = v.InferOutput<typeof ProjectQuestion>

const VolumeQuestion = v.variant('op', [
  ...ProjectQuestion.options,
  v.object({
    op: v.literal('open'),
    volume: volumeName,
    lazy: v.boolean(),
    isWhole: v.boolean(),
    blocks: v.optional(v.boolean())
  }),
  v.object({ op: v.picklist(['fetch', 'list', 'remove', 'writing', 'nearest']), volume: volumeName, path: anyPath }),
  v.object({ op: v.literal('reload'), volume: volumeName }),
  v.object({ op: v.literal('look'), own: PathOwners.entries.own }),
  v.object({ op: v.literal('commit'), volume: v.optional(volumeName), ...PathOwners.entries }),
  v.object({
    op: v.literal('settle'),
    shard: count,
    succeeded: v.boolean(),
    ...PathOwners.entries,
    /** The detached job of the call. */
    job: v.optional(jobId),
    /** The files of the script's folder that it has opened to add to, and that were not there. */
    appended: v.optional(texts)
  }),
  v.object({ op: v.picklist(['refresh', 'keep']), shard: count })
])
export type VolumeQuestion = v.InferOutput<typeof VolumeQuestion>

/** `shard` is that of the call which asks, if one does. */
export const VolumeAsk = v.intersect([v.object({ id: count, shard: v.optional(count) }), VolumeQuestion])
export type VolumeAsk = v.InferOutput<typeof VolumeAsk>

/** A question about volumes alone. */
export type StorageAsk = Exclude<VolumeAsk, ProjectQuestion>

export interface VolumeAnswer extends Reply {
  id: number
}

export const answerFile = (id: number): string => `.answer-${id}`

export type AbortReason = 'cancelled' | 'timeout'

/** A worker trusts its daemon, so these have types and no schema. */
export type ToWorker =
  | Load
  /** With `take`, only that many of its inputs are this worker's. */
  | (Shard & { take?: number })
  /** Ends one shard, and leaves the worker running. */
  | { type: 'cancel'; shard: number; reason: AbortReason; graceMs: number }
  | { type: 'abort'; reason: AbortReason }
  /** The payload is the CBOR of `FromOwner`, as between a script and its thread. */
  | { type: 'nested'; payload: Uint8Array }
  /** The payload is the CBOR of a `VolumeAnswer`. */
  | { type: 'volume'; payload: Uint8Array }
  | { type: 'unload' }

export const FromWorker = v.variant('type', [
  message('loaded', {}),
  message('load-failed', { reason: text, payload: v.optional(bytes) }),
  message('output', { index: v.optional(count), stream: logStream, payload: bytes }),
  /** The payload has the pieces of protocol/printed.ts. */
  message('printed', { payload: bytes }),
  /** Calls of a job with a time limit may now end with no report each. */
  message('gathering', { shard: count }),
  /** That is over: the call of the first unreported input has been running for this long. */
  message('running', { shard: count, forMs: amount }),
  v.omit(Results, ['changesBytes', 'deliveries']),
  Failure,
  Return,
  /** The process is about to exit during the call of this shard's first unreported input. */
  message('exiting', { shard: count }),
  /** Nothing more will be reported on this shard. Unless `settled`, its call is still running. */
  message('cancelled', { shard: count, settled: v.boolean() }),
  message('over-memory', {}),
  /** The payload is the CBOR of an `Order`, as between a script and its thread. */
  message('nested', { payload: bytes }),
  /** The payload is the CBOR of a `VolumeAsk`. */
  message('volume', { payload: bytes }),
  /** The payload is the JSON of `Strays`. */
  message('strays', { shard: v.optional(count), payload: bytes }),
  /** A call has come to `/workspace/shared`, which this worker lacks. It does nothing more until it is replaced. */
  message('wants-shared', {}),
  /** A call is waiting for other jobs, or no longer is. */
  message('waiting', { on: v.boolean() }),
  message('unloaded', { clean: v.boolean() }),
  /** A whole line for the daemon's debug log, since a worker's stderr is the job's output. */
  message('debug', { text })
])
export type FromWorker = v.InferOutput<typeof FromWorker>

/** In the launcher's own folder. It connects five times: for these messages, then for descriptors 1 to 4. */
export const LAUNCHER_SOCKET = 'socket'

export interface ToLauncher {
  /** Default: the Node that runs the launcher. */
  command?: string
  args: string[]
  env: Record<string, string>
}

/** Any line after the first. It is answered with `opened`, in order. */
export interface OpenUpOrder {
  paths: string[]
}

export const FromLauncher = v.variant('type', [
  message('started', { gpus: count }),
  message('opened', {}),
  message('exited', { code: v.nullable(count), signal: v.nullable(label), outOfMemory: v.boolean() })
])
export type FromLauncher = v.InferOutput<typeof FromLauncher>
