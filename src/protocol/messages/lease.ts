import * as v from 'valibot'
import {
  MAX_ADVERT_SHARDS,
  MAX_CLAIM_SLOTS,
  MAX_CONCURRENCY,
  MAX_LOG_CALLS,
  MAX_SHARD_PARTS,
  MAX_VARIABLE_NAMES
} from '../limits.js'
import { EnvironmentSpec, Imports, OwnEnvironment } from './environment.js'
import { amount, bytes, count, hash, jobId, label, list, message, peerId, positive, text } from './fields.js'
import { Advert } from './membership.js'
import { ProjectSpec } from './project.js'
import { ShardRange, shardSize } from './shards.js'
import { Attachment } from './volume.js'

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
  /** What a copy works on: anything, the same platform, that and the same Node ABI, or no other machine. */
  needs: v.picklist(['nothing', 'platform', 'abi', 'installer']),
  /** It is one of several builds, from which npm picks by platform for the package that depends on it. */
  variant: v.boolean(),
  dependencies: list(count, 4096)
})
export type Package = v.InferOutput<typeof Package>

export const Manifest = v.object({ platform: Platform, packages: list(Package, 4096) })
export type Manifest = v.InferOutput<typeof Manifest>

/** It goes into the engine's URLs, so it cannot lead out of their path. */
export const imageName = v.pipe(v.string(), v.regex(/^(?!.*(\.\.|\/\/))[A-Za-z\d][\w.:/@-]{0,400}$/))

/** One image in some peer's engine. */
export const ImageCopy = v.object({
  id: hash,
  arch: label,
  bytes: count,
  createdMs: v.number(),
  /** The name under which a registry has exactly this image. */
  digest: v.optional(imageName)
})
export type ImageCopy = v.InferOutput<typeof ImageCopy>

/** Where some member had an image of that name, every node uses that very one. */
export const JobImage = v.object({ name: imageName, copy: v.optional(ImageCopy), holder: v.optional(peerId) })
export type JobImage = v.InferOutput<typeof JobImage>

/** What a worker is told of its script's process. */
export const ScriptProcess = v.object({
  argv: v.optional(v.array(v.string())),
  /** The names of the variables that stay behind. */
  variables: list(label, MAX_VARIABLE_NAMES)
})
export type ScriptProcess = v.InferOutput<typeof ScriptProcess>

/** All that a node needs to set up workers. It holds `env`, so it is never gossiped. */
export const JobSpec = v.object({
  code: BlobRef,
  manifest: v.optional(Manifest),
  env: list(v.tuple([v.pipe(v.string(), v.regex(/^[^=\0]+$/)), v.pipe(v.string(), v.excludes('\0'))]), 4096),
  timeZone: v.optional(label),
  locale: v.optional(label),
  timeoutMs: v.optional(amount),
  /** The job has `maxParallelism`, so its calls may run only while the lease is known to be live. */
  capped: v.boolean(),
  image: v.optional(JobImage),
  /** How many shards a slot runs at once, if more than one. */
  concurrency: v.optional(v.pipe(positive, v.maxValue(MAX_CONCURRENCY))),
  /** Each shard is one call. */
  batch: v.optional(v.boolean()),
  maxCallsPerWorker: v.optional(positive),
  /** Each slot keeps a worker loaded. The code of a `class` pool is `{ class, arguments }`. */
  pool: v.optional(v.picklist(['function', 'class'])),
  /** Results are read by others than the script that has the code, so they cannot refer to it. */
  detached: v.optional(v.boolean()),
  /** Present if the function can reach any volume. It may also use some that are not listed. */
  volumes: v.optional(list(Attachment, 256)),
  /** Present if calls work among the files of the script's folder. */
  project: v.optional(ProjectSpec),
  script: v.optional(ScriptProcess),
  /** Present for a Python function. */
  imports: v.optional(Imports),
  /** Present for a Python function, unless its workers use the script's own files. */
  environment: v.optional(EnvironmentSpec),
  /** Present for a Python function that has packages of its own, in place of the script's. */
  ownEnvironment: v.optional(OwnEnvironment)
})
export type JobSpec = v.InferOutput<typeof JobSpec>

/** Consecutive inputs of a pool that come from one caller, who numbers them from `index`. */
export const Part = v.object({
  count: shardSize,
  index: count,
  /** The detached job that they belong to. */
  job: v.optional(jobId),
  method: v.optional(label),
  /** Each input is a list of arguments. */
  spread: v.optional(v.boolean())
})
export type Part = v.InferOutput<typeof Part>

export const Shard = message('shard', {
  shard: count,
  slot: count,
  start: count,
  count: shardSize,
  attempt: positive,
  /** Report after every call, so that a crash points at one input. */
  careful: v.boolean(),
  /** Given if the shard is expected to be long: when to hand back the rest. Results before its end may then be gathered. */
  budgetMs: v.optional(amount),
  parts: v.optional(list(Part, MAX_SHARD_PARTS)),
  payload: bytes
})
export type Shard = v.InferOutput<typeof Shard>

export const Results = message('results', {
  shard: count,
  start: count,
  count: shardSize,
  elapsedMs: amount,
  /** The payload ends with this many bytes of CBOR: the `Changes` that the calls have made to volumes. */
  changesBytes: v.optional(positive),
  /** The outputs of the calls, which the owner has fetched already. */
  deliveries: v.optional(v.array(positive)),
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
  reason: v.picklist(['recalled', 'overrun', 'crash', 'stopped']),
  /** With `crash`: how many inputs were under way in the worker, if several. */
  among: v.optional(positive)
})

export const logStream = v.picklist(['stdout', 'stderr'])
export const Log = message('log', {
  index: v.optional(count),
  stream: logStream,
  /** Where the lines of further calls begin: a flat list of each one's input and its offset in the payload. */
  cuts: v.optional(list(count, 2 * MAX_LOG_CALLS)),
  /** The payload is not for printing, but the JSON of `Strays`. */
  isStrays: v.optional(v.boolean()),
  payload: bytes
})
export type Log = v.InferOutput<typeof Log>

/** How far a node has got with fetching the job's image, or with `what`, that part of its environment. */
export const Fetching = message('fetching', {
  from: v.picklist(['registry', 'mesh']),
  what: v.optional(label),
  bytes: count,
  totalBytes: count,
  finished: v.boolean()
})
export type Fetching = v.InferOutput<typeof Fetching>

/** A `cold` slot has no worker loaded yet, and a `draining` one is about to be released. Neither gets shards. */
export const SlotStatus = v.picklist(['cold', 'warm', 'draining'])
export type SlotStatus = v.InferOutput<typeof SlotStatus>

/** Inputs `start` up to `end` of a shard that began at `origin`. */
const InheritedShard = v.object({ shard: count, origin: count, parts: Shard.entries.parts, start: count, end: count })

/** What a node held under a job's last owner: its slots, and other shards whose reports it is about to send again. */
export const Inherited = v.object({
  slots: list(v.object({ slot: count, status: SlotStatus, shards: v.array(InheritedShard) }), MAX_CLAIM_SLOTS),
  finished: v.array(InheritedShard)
})
export type Inherited = v.InferOutput<typeof Inherited>

/** What became of a shard's inputs. */
export type Report = v.InferOutput<typeof Results | typeof Failure | typeof Return>

export const NodeMessage = v.variant('type', [
  message('attach', {
    jobId,
    name: label,
    epoch: count,
    received: count,
    sentAtMs: amount,
    term: v.optional(positive),
    inherited: v.optional(Inherited)
  }),
  message('renew', { received: count, sentAtMs: amount }),
  message('ack', { received: count }),
  message('claim', {
    count: v.pipe(positive, v.maxValue(MAX_CLAIM_SLOTS)),
    /** The advertised shards that the new slots should start on. */
    shards: v.optional(list(ShardRange, MAX_ADVERT_SHARDS))
  }),
  message('release', { slot: count }),
  message('status', { slot: count, status: SlotStatus }),
  /** The payload is what a constructor or `enter` threw. */
  message('decline', { reason: text, payload: v.optional(bytes) }),
  Fetching,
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
  /** On a kept stream, for a brief job. A lease and one slot follow, as if the node had attached and claimed. */
  message('offer', { advert: Advert }),
  message('renewed', { received: count, sentAtMs: amount }),
  message('ack', { received: count }),
  message('revoke', { reason: v.picklist(['ended', 'fenced']), keep: v.optional(v.boolean()) }),
  message('grant', { slots: list(count, MAX_CLAIM_SLOTS) }),
  Shard,
  message('recall', { shard: count }),
  message('withdraw', { shard: count }),
  message('retire', { slot: count })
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
