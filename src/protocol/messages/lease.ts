import * as v from 'valibot'
import { MAX_CLAIM_SLOTS, MAX_SHARD_INPUTS } from '../limits.js'
import { amount, bytes, count, hash, jobId, label, list, message, peerId, positive, text } from './fields.js'

export const BlobRef = v.object({ hash, bytes: count })
export type BlobRef = v.InferOutput<typeof BlobRef>

export const Platform = v.object({ os: label, arch: label, libc: label, abi: label })
export type Platform = v.InferOutput<typeof Platform>

/** One or two plain folder names, so it cannot lead out of the folder that it is joined to. */
const packageName = v.pipe(v.string(), v.regex(/^(@[\w~-][\w.~-]*\/)?[\w~][\w.~-]*$/))

export const Package = v.object({
  /** What code imports it as. */
  name: packageName,
  /** Its name and version in a registry. */
  published: packageName,
  version: v.pipe(v.string(), v.regex(/^\d[\w.+-]*$/)),
  archive: BlobRef,
  /** What a copy works on: anything, the same platform, or the same platform and Node ABI. */
  needs: v.picklist(['nothing', 'platform', 'abi']),
  /** It is one of several builds, from which npm picks by platform for the package that depends on it. */
  variant: v.boolean(),
  dependencies: list(count, 4096)
})
export type Package = v.InferOutput<typeof Package>

export const Manifest = v.object({ platform: Platform, packages: list(Package, 4096) })
export type Manifest = v.InferOutput<typeof Manifest>

/** All that a node needs to set up workers. It holds `env`, so it is never gossiped. */
export const JobSpec = v.object({
  code: BlobRef,
  manifest: v.optional(Manifest),
  env: list(v.tuple([v.pipe(v.string(), v.regex(/^[^=\0]+$/)), v.pipe(v.string(), v.excludes('\0'))]), 4096),
  timeZone: v.optional(label),
  locale: v.optional(label),
  timeoutMs: v.optional(amount),
  /** The job has `maxParallelism`, so its calls may run only while the lease is known to be live. */
  capped: v.boolean()
})
export type JobSpec = v.InferOutput<typeof JobSpec>

const shardSize = v.pipe(positive, v.maxValue(MAX_SHARD_INPUTS))

export const Shard = message('shard', {
  shard: count,
  slot: count,
  start: count,
  count: shardSize,
  attempt: positive,
  /** Report after every call, so that a crash or time-out points at one input. */
  careful: v.boolean(),
  payload: bytes
})
export type Shard = v.InferOutput<typeof Shard>

export const Results = message('results', {
  shard: count,
  start: count,
  count: shardSize,
  elapsedMs: amount,
  payload: bytes
})

export const Failure = message('failure', {
  shard: count,
  index: count,
  cause: v.picklist(['threw', 'unencodable', 'timeout', 'crash', 'memory']),
  /** For `threw` and `unencodable`, the payload is the error; the other causes come with words. */
  detail: v.optional(text),
  payload: v.optional(bytes)
})
export type Failure = v.InferOutput<typeof Failure>

export const Return = message('return', {
  shard: count,
  from: count,
  reason: v.picklist(['recalled', 'overrun', 'crash', 'stopped'])
})

export const logStream = v.picklist(['stdout', 'stderr'])
export const Log = message('log', { index: v.optional(count), stream: logStream, payload: bytes })
export type Log = v.InferOutput<typeof Log>

/** What became of a shard's inputs. */
export type Report = v.InferOutput<typeof Results | typeof Failure | typeof Return>

export const NodeMessage = v.variant('type', [
  message('attach', { jobId, name: label, epoch: count, received: count, sentAtMs: amount }),
  message('renew', { received: count, sentAtMs: amount }),
  message('ack', { received: count }),
  message('claim', { count: v.pipe(positive, v.maxValue(MAX_CLAIM_SLOTS)) }),
  message('release', { slot: count }),
  message('decline', { reason: text }),
  Results,
  Failure,
  Return,
  Log
])
export type NodeMessage = v.InferOutput<typeof NodeMessage>

export const OwnerMessage = v.variant('type', [
  message('lease', {
    epoch: positive,
    durationMs: amount,
    received: count,
    sentAtMs: amount,
    spec: JobSpec,
    payload: v.optional(bytes)
  }),
  message('renewed', { received: count, sentAtMs: amount }),
  message('ack', { received: count }),
  message('revoke', { reason: v.picklist(['ended', 'fenced']) }),
  message('grant', { slots: list(count, MAX_CLAIM_SLOTS) }),
  Shard,
  message('recall', { shard: count })
])
export type OwnerMessage = v.InferOutput<typeof OwnerMessage>

/** What the holder of a lease writes to the DHT. */
export const LeaseRecord = v.object({
  jobId,
  node: peerId,
  epoch: positive,
  renewal: count,
  /** The holder cannot reach the owner and is still at work. */
  cutOff: v.boolean(),
  shards: list(v.tuple([count, count]), 2 * MAX_CLAIM_SLOTS)
})
export type LeaseRecord = v.InferOutput<typeof LeaseRecord>
