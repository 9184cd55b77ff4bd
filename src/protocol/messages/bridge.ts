// What the Python package says to the client that it drives. spec/python.md explains it.
import * as v from 'valibot'
import { Imports, Installation } from './environment.js'
import { bytes, count, label, list, message, text } from './fields.js'
import { pythonVersion } from './membership.js'
import { Attachment, volumeName } from './volume.js'

const options = v.record(label, v.unknown())

export const BridgeOrder = v.variant('type', [
  message('map', {
    id: count,
    name: v.optional(label),
    python: pythonVersion,
    code: bytes,
    /** A worker gives neither, since its jobs get its own environment. */
    installation: v.optional(Installation),
    imports: v.optional(Imports),
    named: v.optional(list(Attachment, 128)),
    mounts: list(Attachment, 128),
    /** The script's working directory. */
    folder: v.optional(text),
    /** Those that the function captures or has in its code, if it has `files`. */
    strings: v.optional(v.array(v.string()), []),
    options,
    total: v.optional(count),
    isStream: v.boolean(),
    isDetached: v.boolean()
  }),
  message('inputs', { id: count, values: v.custom<unknown[]>(Array.isArray), ended: v.boolean() }),
  /** For the oldest `results` or `log` that has had none. */
  message('ack', { id: count }),
  message('cancel', { id: count }),
  message('job', {
    id: count,
    method: v.picklist(['get', 'status', 'logs', 'cancel']),
    job: text,
    apiKey: v.optional(text),
    folder: v.optional(text),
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

/** Each is for one order. `done` or `error` is its last. */
export type BridgeEvent =
  | { type: 'pull'; count: number }
  | { type: 'spawned'; job: string }
  | { type: 'results'; start: number; values: unknown[] }
  | { type: 'log'; stream: 'stdout' | 'stderr'; bytes: Uint8Array }
  /** Of these two, Python takes the kind that suits its stream, which only it knows. */
  | { type: 'bars'; stream: 'stdout' | 'stderr'; rows: string[] }
  | { type: 'bar-line'; stream: 'stdout' | 'stderr'; text: string }
  | { type: 'notice' | 'status'; text: string }
  | { type: 'done'; value?: unknown }
  | { type: 'error'; error: object }
