// What the Python package says to the client that it drives. spec/python.md explains it.
import * as v from 'valibot'
import { ImageSteps } from './blob.js'
import { Imports, Installation, OwnEnvironment } from './environment.js'
import { bytes, count, hash, label, list, message, text } from './fields.js'
import { pythonVersion } from './membership.js'
import { Attachment, volumeName } from './volume.js'

const options = v.record(label, v.unknown())
const values = v.custom<unknown[]>(Array.isArray)
/** The id of a pool, or the name of a deployment. */
const callee = v.union([count, text])
const ofMesh = { apiKey: v.optional(text), folder: v.optional(text) }

const PythonCode = v.object({
  name: v.optional(label),
  python: pythonVersion,
  code: bytes,
  /** A worker gives neither, since its jobs get its own environment. */
  installation: v.optional(Installation),
  imports: v.optional(Imports),
  ownEnvironment: v.optional(OwnEnvironment),
  imageSteps: v.optional(ImageSteps),
  named: v.optional(list(Attachment, 128)),
  mounts: list(Attachment, 128),
  /** The script's working directory. */
  folder: v.optional(text),
  /** Those that the function captures or has in its code, if it has `files`. */
  strings: v.optional(v.array(v.string()), []),
  options
})
export type PythonCode = v.InferOutput<typeof PythonCode>

export const BridgeOrder = v.variant('type', [
  message('calls', { id: count, method: v.optional(label), indices: v.array(count), values, hasBacklog: v.boolean() }),
  message('map', {
    id: count,
    ...PythonCode.entries,
    total: v.optional(count),
    isStream: v.boolean(),
    isDetached: v.boolean(),
    /** Given with a checkpoint: what stands for the function, and whether that can see its input's index. */
    identity: v.optional(v.object({ fingerprint: hash, byIndex: v.boolean() }))
  }),
  message('inputs', { id: count, values, ended: v.boolean() }),
  /** For the oldest `results` or `log` that has had none. */
  message('ack', { id: count }),
  message('cancel', { id: count }),
  /** `pool` is the id of a second conversation, which lasts as long as the pool. */
  message('pool', { id: count, pool: count, ...PythonCode.entries, isClass: v.boolean(), isPaced: v.boolean() }),
  message('recode', { id: count, ...PythonCode.entries }),
  message('abandon', { id: count, indices: v.array(count) }),
  message('lend', { id: count, hash, piece: bytes, isLast: v.boolean() }),
  message('unlend', { id: count, hashes: v.array(hash) }),
  message('borrow', { id: count, hash, bytes: count, wantsPath: v.boolean() }),
  message('run', {
    id: count,
    on: callee,
    ...ofMesh,
    method: v.optional(label),
    /** To `detach` is to spawn, and then to wait. */
    manner: v.picklist(['wait', 'detach', 'spawn']),
    /** The input of a call that is no map. */
    single: v.optional(values),
    total: v.optional(count),
    isOrdered: v.boolean(),
    returnExceptions: v.boolean()
  }),
  message('scale', { id: count, on: callee, ...ofMesh, options }),
  message('slots', { id: count, pool: count }),
  message('close', { id: count, pool: count }),
  message('deploy', {
    id: count,
    ...ofMesh,
    app: text,
    /** `scaling` is not the pool's own, which would keep workers for this script. */
    members: v.array(
      v.object({ name: text, pool: count, methods: v.optional(v.array(label)), options, scaling: options })
    ),
    /** These are all that the app has. */
    isWhole: v.boolean()
  }),
  message('job', {
    id: count,
    method: v.picklist(['get', 'status', 'logs', 'cancel']),
    job: text,
    ...ofMesh,
    /** Given if `get` is to show what the job prints: how many of its logs have been shown before. */
    logsShown: v.optional(count),
    options
  }),
  message('volume', {
    id: count,
    method: v.picklist(['path', 'fetch', 'put', 'list', 'remove', 'commit', 'reload']),
    name: volumeName,
    options,
    args: v.array(v.unknown())
  })
])
export type BridgeOrder = v.InferOutput<typeof BridgeOrder>
export type BridgeOrderOf<Type> = Extract<BridgeOrder, { type: Type }>

/** Each is for one order. `done` or `error` is its last. */
export type BridgeEvent =
  | { type: 'pull'; count: number }
  | { type: 'spawned'; job: string }
  | { type: 'results'; start: number; values: unknown[] }
  /** Of a pool's calls. `window` is how many an executor may have under way. */
  | { type: 'outcomes'; indices: number[]; values: unknown[]; window: number | undefined }
  | { type: 'log'; index: number | undefined; stream: 'stdout' | 'stderr'; bytes: Uint8Array }
  /** Of these two, Python takes the kind that suits its stream, which only it knows. */
  | { type: 'bars'; stream: 'stdout' | 'stderr'; rows: string[] }
  | { type: 'bar-line'; stream: 'stdout' | 'stderr'; text: string }
  | { type: 'notice' | 'status'; text: string }
  | { type: 'done'; value?: unknown }
  | { type: 'error'; error: object }
