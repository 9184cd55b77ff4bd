// What is stored of volumes, and what is asked about them. spec/volumes.md explains it.
import * as v from 'valibot'
import { MAX_MEMBERS } from '../limits.js'
import { faultOfPath, VOLUME_NAME } from '../volume-names.js'
import { amount, bytes, count, hash, jobId, list, message, peerId, positive, request } from './fields.js'

/** A catalogue is compared and listed in this many parts. */
export const BUCKETS = 256
export const MAX_PARTS = 2000
/** Its chunk list has to fit in one message. */
export const MAX_FILE_BYTES = 2 ** 42
export const MAX_VOLUMES = 4096
/** How many of the versions before it a version names. */
export const MAX_ANCESTORS = 100

export const volumeName = v.pipe(v.string(), v.regex(VOLUME_NAME))
export const filePath = v.pipe(
  v.string(),
  v.check(path => faultOfPath(path) === undefined)
)
/** A file, a folder, or all of a volume. */
export const anyPath = v.union([v.literal(''), filePath])
/** The end of a peer id. Every file names two, so they are short. */
const nodeTag = v.pipe(v.string(), v.regex(/^\w{10}$/))
export const tagOf = (id: string): string => id.slice(-10)

export const Content = v.object({ hash, bytes: v.pipe(count, v.maxValue(MAX_FILE_BYTES)) })
export type Content = v.InferOutput<typeof Content>

export const VolumeFile = v.object({
  ...Content.entries,
  /** By the writer's clock, for people. No decision rests on it. */
  modifiedMs: amount,
  executable: v.optional(v.boolean()),
  /** The nodes that hold a replica of its content. */
  keepers: list(nodeTag, 2)
})
export type VolumeFile = v.InferOutput<typeof VolumeFile>

/** With no `file`, a removal. */
export const Change = v.object({
  path: filePath,
  file: v.optional(VolumeFile),
  /** The contents that its writer has had at that path. Without it, the change is meant for whatever is there. */
  seen: v.optional(list(hash, 2))
})
export type Change = v.InferOutput<typeof Change>

/** In order: of two changes to one path, the later stands. */
export const Changes = v.array(v.object({ volume: volumeName, changes: v.array(Change) }))
export type Changes = v.InferOutput<typeof Changes>

/** A committed change. */
export const Version = v.object({
  path: filePath,
  file: v.optional(VolumeFile),
  /** In microseconds by its committer's clock, and later than all that it replaces. Format 1 counted commits instead. */
  time: positive,
  /** The random id of its commit, which decides between equal times. */
  commit: v.pipe(v.string(), v.regex(/^[0-9a-f]{16}$/)),
  /** The times of the latest versions that it replaces, at any remove. Format 1 has none, nor has one that `isReplaced`. */
  replaces: v.optional(list(positive, MAX_ANCESTORS)),
  /** It also replaces every version up to this time. Invariant: earlier than all of `replaces`. */
  horizon: v.optional(positive),
  /** How often a repair has replaced its `keepers`. */
  moves: v.optional(positive),
  /** A later version replaces it, so it never stands again. */
  isReplaced: v.optional(v.literal(true)),
  /** It has lost the name to a version whose writer had not seen it. */
  isConflict: v.optional(v.literal(true)),
  /** Once it has lost the name: until when it can be restored. */
  keptUntilMs: v.optional(positive)
})
export type Version = v.InferOutput<typeof Version>

/** One node's catalogue of a volume. `time` is the greatest of any version. */
export const Summary = v.object({ volume: volumeName, time: count, digest: bytes, files: count, bytes: count })
export type Summary = v.InferOutput<typeof Summary>

/** A volume that a job names. `at` is the path that workers have it at. */
export const Attachment = v.object({
  name: volumeName,
  lazy: v.boolean(),
  /** The function may use the path `at` itself, so a process needs it too, and not only a container. */
  isLiteral: v.optional(v.boolean()),
  at: v.optional(
    v.pipe(v.string(), v.maxLength(1024), v.regex(/^(?!\/(\.burla|proc|sys|dev)(\/|$))(\/(?!\.\.?(\/|$))[^/\0]+)+$/))
  )
})
export type Attachment = v.InferOutput<typeof Attachment>

const bucket = v.pipe(count, v.maxValue(BUCKETS - 1))
const page = v.object({ versions: v.array(Version), next: v.optional(bucket) })
const nothing = v.object({})

/** Files with the same `keepers` that may lack a copy, each as `VOLUME/PATH`, by whether the node has their content. */
export const Doubtful = v.object({ keepers: list(nodeTag, 2), held: v.array(v.string()), lacking: v.array(v.string()) })
export type Doubtful = v.InferOutput<typeof Doubtful>

/** From anyone, to a node. */
export const VOLUME_REQUESTS = {
  summaries: request({ volume: v.optional(volumeName) }, list(Summary, MAX_VOLUMES)),
  compare: request({ volume: volumeName, digests: bytes, from: bucket }, page),
  list: request(
    { volume: volumeName, under: anyPath, from: bucket, withHistory: v.optional(v.boolean()) },
    v.object({ ...page.entries, heard: list(peerId, MAX_MEMBERS + 1) })
  ),
  heads: request({ volume: volumeName, paths: list(filePath, MAX_PARTS) }, v.array(Version)),
  holds: request({ hashes: list(hash, MAX_PARTS) }, v.array(v.boolean())),
  census: request({}, v.object({ doubtful: v.array(Doubtful), conflicts: v.array(v.tuple([volumeName, filePath])) })),
  pull: request({}, nothing),
  keep: request(
    {
      volume: volumeName,
      files: list(v.object({ path: filePath, ...Content.entries }), MAX_PARTS),
      from: list(peerId, 4),
      /** Nothing is removed to make room for them. */
      isHistory: v.optional(v.boolean())
    },
    nothing
  ),
  apply: request({ volume: volumeName, versions: v.array(Version) }, nothing),
  verify: request({ hash }, nothing)
}

/** From a node, to the owner of a job for which it runs a call. */
export const COMMIT_REQUESTS = { commit: request({ jobId, epoch: positive, changes: Changes }, nothing) }

/** `count` chunks from the one at `from`, or with a count of 0, the chunk list. */
export const ContentPart = v.tuple([hash, count, count])
export type ContentPart = v.InferOutput<typeof ContentPart>

export const ContentRequest = message('get', { parts: list(ContentPart, MAX_PARTS) })
export type ContentRequest = v.InferOutput<typeof ContentRequest>

export const ContentReply = v.variant('type', [
  message('bytes', { payload: v.optional(bytes) }),
  /** In place of all of one part. */
  message('missing', {}),
  message('end', {})
])
export type ContentReply = v.InferOutput<typeof ContentReply>
