// What a script and its owner's thread say to each other, and likewise a worker and its node.
import type { PlainError } from '../errors.js'
import type { Reply } from '../questions.js'
import type { Installation } from './environment.js'
import type { Failure, JobSpec, Log } from './lease.js'
import type { Needs } from './membership.js'
import type { Progress } from './progress.js'
import type { ProjectOrder } from './project.js'
import type { Answer, Ask, Deployment, Scaling, StoredStatus, Submission, Terms } from './queue.js'
import type { VolumeRequest } from './volume-orders.js'

/** The mesh to run on; without one, an embedded node. */
export interface Target {
  home: string
  mesh?: { key: Uint8Array; addresses: string[]; mdns: boolean }
}

export interface JobRequest {
  target: Target
  terms: Omit<Terms, 'spec'> & { spec: Omit<JobSpec, 'code'> }
  /** For the job's own caller. */
  caller?: CallerPlan
  /** Given for a pool. */
  scaling?: Scaling
  code: Uint8Array
  packageDirs: string[]
  /** Those that the keys of its checkpoint may go by instead. */
  formerPackageDirs?: string[]
  /** In their place, for a Python function whose workers need a copy of the script's environment. */
  installation?: Installation
  /** Lines of a Dockerfile. With them, the terms' image is only the base of the one that calls run in. */
  imageSteps?: string[]
  /** For a pool that a worker opens: like a map's, its functions are part of that worker's own. */
  isPartOfParent?: boolean
  /** Packages that others were seen to load, whether or not they declare them. */
  loadedBy: [string, string[]][]
  /** The script's working directory. There is none inside a function. */
  folder?: string
  project?: ProjectOrder
  /** How long to wait for a node once all have left. */
  patienceMs: number
}

export interface CallerPlan {
  method?: string
  expectedTotal?: number
  /** It sends inputs unasked, and never ends. */
  pushes?: boolean
  /** It sends its first inputs unasked. */
  leads?: boolean
  wantsProgress?: boolean
}

export interface InputChunk {
  /** Packed cells. */
  payload: Uint8Array
  /** The caller's number for the first. */
  start: number
  count: number
  /** Each is a list of arguments. */
  spread: boolean
  /** The offsets of inputs that need no call. Their cells are empty. */
  settled: number[]
  /** How many of those could not be encoded; the rest have a result in the checkpoint. */
  failed: number
  ended: boolean
}

/** A job's own caller has the id of the job. */
export type ToJob = { jobId: string } & (
  | { type: 'caller'; callerId: string; plan: CallerPlan }
  | { type: 'inputs'; callerId: string; chunk: InputChunk }
  | { type: 'logs-read'; callerId: string; weight: number }
  | { type: 'cancel'; callerId: string }
  | { type: 'scale'; scaling: Scaling }
)

export interface Chunk {
  count: number
  payload: Uint8Array
}

export type Notify = (text: string) => void

/** What a script may ask about detached jobs and deployments. */
export interface QueueQuestions {
  define(argument: { request: JobRequest; salt?: string }, signal: AbortSignal, notify: Notify): Promise<string>
  submit(
    argument: { queue?: string; submission: Submission; chunks: Chunk[]; isFromPython?: boolean },
    signal: AbortSignal
  ): Promise<string>
  read(argument: Omit<Ask<'read'>, 'queue'>, signal: AbortSignal): Promise<Answer<'read'>>
  /** The paths that a job's calls have written. With `dir`, it puts those files there. */
  outputs(
    argument: { job: string; createdMs: number; dir?: string },
    signal: AbortSignal,
    notify: Notify
  ): Promise<string[]>
  cancel(argument: Omit<Ask<'cancel'>, 'queue'>, signal: AbortSignal): Promise<void>
  list(argument: Ask<'list'>, signal: AbortSignal): Promise<StoredStatus[]>
  deployments(argument: undefined, signal: AbortSignal): Promise<Deployment[]>
  register(argument: Omit<Deployment, 'stamp'>, signal: AbortSignal): Promise<void>
}

export const QUESTIONS = ['define', 'submit', 'read', 'outputs', 'cancel', 'list', 'deployments', 'register'] as const
export type Method = (typeof QUESTIONS)[number]
export type ArgumentOf<Name extends Method> = Parameters<QueueQuestions[Name]>[0]
export type AnswerTo<Name extends Method> = Awaited<ReturnType<QueueQuestions[Name]>>
export type Question = { [Name in Method]: { method: Name; argument: ArgumentOf<Name> } }[Method]

/** Asks one mesh about its detached jobs and deployments. An aborted `signal` rejects with its reason. */
export type Asker = <Name extends Method>(
  method: Name,
  argument: ArgumentOf<Name>,
  signal?: AbortSignal
) => Promise<AnswerTo<Name>>

export type Asking = { target: Target } & (
  | { type: 'ask'; question: Question }
  | { type: 'volume'; question: VolumeRequest }
  /** How many calls with these needs the mesh could run at once. */
  | { type: 'slots'; question: Needs }
)

export type Order =
  | { type: 'connect'; target: Target }
  | { type: 'start'; jobId: string; request: JobRequest }
  | ToJob
  | (Asking & { id: string })
  | { type: 'unask'; id: string }
  /** Nodes may fetch these bytes by their hash, until `unlend`. */
  | { type: 'lend'; target: Target; hash: string; pieces: Uint8Array[] }
  | { type: 'unlend'; hash: string }

export type ToOwner =
  | Order
  /** Cancel everything, tell the nodes, then wake the thread that waits on `flag`. */
  | { type: 'exit'; flag: Int32Array; hasClasses: boolean }

export type JobEvent =
  /** Comes first. `environment` stands for the content of the job's packages and image. */
  | { type: 'started'; environment: string; formerEnvironment?: string }
  | { type: 'pull'; count: number; bytes: number }
  | { type: 'results'; node: string; start: number; count: number; payload: Uint8Array }
  | { type: 'failed'; node: string; failure: Failure; attempts: number }
  | { type: 'log'; node: string; log: Log; weight: number }
  | { type: 'progress'; progress: Progress }
  /** `isProgress` marks what a spinner shows too. */
  | { type: 'notice'; text: string; isProgress?: boolean }
  /** Calls have changed these volumes. */
  | { type: 'committing'; volumes: string[] }
  /** A pool has no work and no workers, and wants none by the settings of its first `scalings` orders. */
  | { type: 'idle'; scalings: number }
  | { type: 'complete' }
  /** Ends a question, whether or not it has succeeded. */
  | ({ type: 'answer' } & Reply)
  /** Ends a job. */
  | ({ type: 'error' } & PlainError)

/** `to` is the id of a caller or a question. */
export type Addressed = [to: string, event: JobEvent]
export type FromOwner = Addressed[]
export type Emit = (to: string, event: JobEvent) => void

/** Posting a view would copy all of the buffer behind it, so it gets one of its own, which can be transferred. */
export function transferable(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return bytes.byteLength === bytes.buffer.byteLength ? (bytes as Uint8Array<ArrayBuffer>) : new Uint8Array(bytes)
}
