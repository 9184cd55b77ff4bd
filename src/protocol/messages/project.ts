// What is said about the files of a script's folder, which go with its job. spec/project.md explains it.
import * as v from 'valibot'
import { amount, bytes, count, hash, jobId, label, list, peerId, positive, request, text } from './fields.js'
import { Content, filePath, MAX_PARTS } from './volume.js'

/** The volume that has the files of detached jobs, under the ids of their queues and their own. */
export const JOBS_VOLUME = 'burla-node.jobs'
/** Every worker's folder has a name for each. */
export const MAX_PROJECT_FILES = 500_000
export const SNAPSHOT_VERSION = 1
/** A key of the `files` option, by which `burla-node map` says what its commands name. */
export const FROM_SHELL = Symbol.for('burla-node.fromShell')

export interface FromShell {
  /** Every argument of every command. Undefined with `--no-files`. */
  words: string[] | undefined
}

/** What a script asks to have offered. */
export interface ProjectOrder {
  /** Its working directory. */
  root: string
  /** Only these go out, besides what a shell's commands name. */
  globs?: string[]
  shell?: FromShell
  /** The strings that the function captures, or has in its source. */
  captured: string[]
}

/** What a node is told of it. */
export const ProjectSpec = v.object({
  root: text,
  /** Stands for that folder on that machine, so that a node can use the views of its last job again. */
  key: hash,
  /** The job runs commands, which get all that they name. With `none`, the folder is only for nodes that share it. */
  shell: v.optional(v.picklist(['named', 'none'])),
  /** Given for a detached job, whose files are in `JOBS_VOLUME`. */
  snapshot: v.optional(Content)
})
export type ProjectSpec = v.InferOutput<typeof ProjectSpec>

export const FileFlag = { executable: 1, eager: 2 } as const

/** The last item is the hash, or for a file that has not been read yet, its `ctime`. */
const ListedFile = v.tuple([filePath, count, amount, count, v.union([hash, v.number()])])
export type ListedFile = v.InferOutput<typeof ListedFile>

export const EncodedSnapshot = v.object({
  version: v.literal(SNAPSHOT_VERSION),
  files: list(ListedFile, MAX_PROJECT_FILES),
  folders: list(filePath, MAX_PROJECT_FILES)
})

/** A file that a call has written. One that `isAppended` was opened to be added to, and was not there. */
export const Output = v.object({
  path: filePath,
  ...Content.entries,
  modifiedMs: amount,
  executable: v.optional(v.boolean()),
  isAppended: v.optional(v.boolean())
})
export type Output = v.InferOutput<typeof Output>

/** A variable that only the script has, and what has read it: a file and line, a package or a command. */
export const VariableRead = v.object({ name: label, by: text })
export type VariableRead = v.InferOutput<typeof VariableRead>

/** Paths that mean something else to calls than they may to their script. */
export const Strays = v.object({
  /** Looked for in vain. */
  missed: v.array(text),
  /** Not there, and in the arguments of a program or the words of an error. */
  mentioned: v.array(text),
  /** In the words of an error, and there only for code that hooks can see. */
  unmapped: v.array(text),
  /** Written where nobody gets them. */
  left: v.array(text),
  /** Whole sentences on what else of the script's has stayed behind. The script says each once. */
  notices: v.optional(v.array(text), []),
  variables: v.optional(v.array(VariableRead), [])
})
export type Strays = v.InferOutput<typeof Strays>

const nothing = v.object({})
const ofSnapshot = { jobId, snapshot: hash }

/** From a node, to the script that owns a job. */
export const PROJECT_REQUESTS = {
  shares: request({ jobId, marker: v.pipe(v.string(), v.regex(/^\.burla-draft-[\da-f-]{36}$/)) }, v.boolean()),
  /** The answer lacks the snapshot itself if it is the one that the node has. */
  snapshot: request({ jobId, known: v.optional(hash) }, v.object({ hash, encoded: v.optional(bytes) })),
  /** A bit for each file of the snapshot. */
  holds: request({ ...ofSnapshot, bits: bytes }, nothing),
  /** A file with no `hash` has changed since the snapshot, before anyone had read it. */
  locate: request(
    { ...ofSnapshot, paths: list(filePath, MAX_PARTS) },
    v.object({ turn: positive, files: v.array(v.object({ hash: v.optional(hash), holders: list(peerId, 3) })) })
  ),
  got: request({ jobId, turn: positive, hashes: list(hash, MAX_PARTS) }, nothing),
  /** The answer is the number of the delivery. With `isFinal`, no results will follow, so it counts at once. */
  receive: request(
    { ...ofSnapshot, files: v.array(Output), folders: v.array(filePath), isFinal: v.boolean() },
    positive
  )
}
