// What is stored of detached jobs and deployments, and what is asked about them. spec/queues.md explains it.
import * as v from 'valibot'
import { MAX_MEMBERS, MAX_QUEUES, MAX_RECORD_INPUTS } from '../limits.js'
import { amount, bytes, count, label, list, message, peerId, positive, request, text } from './fields.js'
import { Failure, JobImage, JobSpec, Log } from './lease.js'
import { Needs } from './membership.js'

export const queueId = v.pipe(v.string(), v.regex(/^[0-9a-f]{16}$/))
/** Its queue's id, and then its own part. */
export const storedJobId = v.pipe(v.string(), v.regex(/^[0-9a-f]{28}$/))
export const deploymentName = v.pipe(v.string(), v.regex(/^[A-Za-z\d][\w.-]{0,63}$/))
/** A job's inputs, one owner's journal of it, or that owner's note of its end. */
export const fileName = v.pipe(v.string(), v.regex(/^[0-9a-f]{28}\.(in|\d{1,15}-\w{8}(\.end)?)$/))

export const MAX_AWAITED = 16
export const MAX_REMOVALS = 10_000
export const RemovedJobs = list(storedJobId, MAX_REMOVALS)

const limit = v.pipe(v.number(), v.minValue(0))

export const Scaling = v.object({
  minContainers: limit,
  maxContainers: limit,
  bufferContainers: limit,
  scaledownWindowMs: limit
})
export type Scaling = v.InferOutput<typeof Scaling>

/** How a function is run, whatever its inputs. */
export const Terms = v.object({
  /** Of the function or class, for people. */
  name: v.optional(label),
  needs: Needs,
  spec: JobSpec,
  maxParallelism: limit,
  grow: v.boolean(),
  retries: v.object({ maxRetries: limit, initialDelayMs: amount, backoffCoefficient: amount, maxDelayMs: amount }),
  targetInputs: v.optional(positive),
  batch: v.optional(v.object({ maxBatchSize: v.pipe(limit, v.minValue(1)), waitMs: amount })),
  /** Absent unless it is set, since a queue's id is a hash of its terms. */
  speculate: v.optional(v.boolean())
})
export type Terms = v.InferOutput<typeof Terms>

/** Who keeps a queue, as far as one node knows. */
export const Ownership = v.object({
  queue: queueId,
  /** Rises whenever a node becomes the owner. 0 is for a node that has lost its record of the ownership. */
  term: count,
  owner: peerId,
  /** Rises with each change to the fields below. */
  serial: count,
  /** The node that has, or is to get, the second replica. */
  backup: v.optional(peerId),
  /** The job id under which the queue's pool is advertised, while it has work or workers. */
  run: v.optional(queueId),
  /** The latest tick of its schedule that has a job. */
  tickMs: v.optional(amount)
})
export type Ownership = v.InferOutput<typeof Ownership>

/** How up to date one replica is. */
export const Standing = v.object({
  /** Rises whenever the queue gets another backup. 0 is for a replica that was begun without its earlier jobs. */
  generation: count,
  /** The nodes that went on without this replica. While there are any, it is held: it runs nothing that it had. */
  awaits: list(peerId, MAX_AWAITED),
  /** When an owner began to wait for them. */
  sinceMs: v.optional(amount)
})
export type Standing = v.InferOutput<typeof Standing>

export const Holding = v.object({ queue: queueId, jobs: count, ...v.omit(Standing, ['sinceMs']).entries })
export type Holding = v.InferOutput<typeof Holding>

/** The replicas of one node, in its own words. The higher `revision`, which is about the time in ms, stands. */
export const Listing = v.object({ node: peerId, name: label, revision: count, queues: list(Holding, 2 * MAX_QUEUES) })
export type Listing = v.InferOutput<typeof Listing>
export const Listings = list(Listing, MAX_MEMBERS)

export const Schedule = v.union([v.object({ cron: label, timezone: label }), v.object({ everyMs: positive })])
export type Schedule = v.InferOutput<typeof Schedule>

/** What a name stands for. Of two entries the higher `version`, and then `stamp`, wins. */
export const Deployment = v.object({
  name: deploymentName,
  version: positive,
  stamp: queueId,
  /** Absent once it has been removed. */
  target: v.optional(
    v.object({
      queue: queueId,
      method: v.optional(label),
      scaling: Scaling,
      schedule: v.optional(Schedule),
      http: v.boolean(),
      deployedMs: amount,
      /** Given for Python. One pool serves all `methods` of a class, so each submission names its own. */
      python: v.optional(v.object({ app: deploymentName, methods: v.optional(list(label, 1024)) }))
    })
  )
})
export type Deployment = v.InferOutput<typeof Deployment>
export type PythonTarget = NonNullable<NonNullable<Deployment['target']>['python']>
export type Deployed = Deployment & Required<Pick<Deployment, 'target'>>
export const Deployments = list(Deployment, MAX_QUEUES)

/** What a caller says of a job. */
export const Submission = v.object({
  total: count,
  /** Its result is one value and not a list. */
  single: v.boolean(),
  spread: v.boolean(),
  /** For a part of a stream: how its caller numbers the first input. */
  firstIndex: v.optional(count),
  method: v.optional(label),
  /** The caller of a `call` is waiting for it, and discards it afterwards. */
  origin: v.picklist(['spawn', 'call', 'http', 'schedule']),
  deployment: v.optional(deploymentName),
  scaling: v.optional(Scaling)
})
export type Submission = v.InferOutput<typeof Submission>

/** `base` is where the queue's owner counts the job's inputs from. */
export const Admission = v.object({ ...Submission.entries, base: count, inputBytes: count, createdMs: amount })
export type Admission = v.InferOutput<typeof Admission>

export const StoredError = v.object({ name: label, message: text, cause: v.optional(bytes) })
export type StoredError = v.InferOutput<typeof StoredError>

const endState = v.picklist(['done', 'failed', 'cancelled'])
export const Ending = v.object({
  admission: Admission,
  state: endState,
  done: count,
  failed: count,
  endedMs: amount,
  error: v.optional(StoredError)
})
export type Ending = v.InferOutput<typeof Ending>

const cellCount = v.pipe(positive, v.maxValue(MAX_RECORD_INPUTS))

/** One record of a stored file. */
export const Entry = v.variant('type', [
  message('inputs', { count: cellCount, payload: bytes }),
  message('admitted', { admission: Admission }),
  message('results', { start: count, count: cellCount, node: label, payload: bytes }),
  message('failure', { ...v.omit(Failure, ['type', 'shard']).entries, node: label, attempts: count }),
  message('log', { ...v.omit(Log, ['type', 'cuts']).entries, node: label }),
  message('ended', { ending: Ending })
])
export type Entry = v.InferOutput<typeof Entry>

export const StoredStatus = v.object({
  id: storedJobId,
  name: v.optional(label),
  origin: Submission.entries.origin,
  single: v.boolean(),
  state: v.picklist(['queued', 'running', ...endState.options]),
  total: count,
  done: count,
  failed: count,
  running: count,
  waiting: v.optional(text),
  /** Why it cannot run until another machine is back. `waiting` has the words. */
  obstacle: v.optional(v.picklist(['held', 'damaged'])),
  error: v.optional(StoredError),
  createdMs: amount,
  endedMs: v.optional(amount),
  owner: label,
  epoch: positive,
  /** The names of the nodes that have a replica: the owner, and then the backup if it is up to date. */
  keepers: list(label, 2)
})
export type StoredStatus = v.InferOutput<typeof StoredStatus>

const offsets = v.array(v.tuple([fileName, count]))
const inputs = { start: count, count: cellCount, payload: bytes }
const ofJob = { queue: queueId, job: storedJobId }
const nothing = v.object({})

/** Each is one stream: a question, and then its answer. */
export const REQUESTS = {
  // From anyone, to any node.
  // `copy` means that the node has a replica, and does not serve the queue.
  // With `none`, `why` says what the node knows of it: where it is kept, or that its own replica is damaged.
  locate: request(
    { queue: queueId },
    v.object({ state: v.picklist(['none', 'copy', 'owner']), why: v.optional(text) })
  ),
  create: request({ queue: queueId, terms: Terms }, nothing),
  list: request({ limit: positive }, v.array(StoredStatus)),
  deployments: request({ entries: Deployments }, Deployments),
  directory: request({ listings: Listings }, Listings),
  image: request({ image: JobImage }, nothing),
  // From anyone, to the queue's owner.
  upload: request({ ...ofJob, ...inputs }, nothing),
  submit: request({ ...ofJob, submission: Submission, last: v.optional(v.object(inputs)) }, nothing),
  read: request(
    { ...ofJob, cursor: offsets, outcomes: v.boolean(), logs: v.boolean(), waitMs: amount },
    v.object({
      status: StoredStatus,
      entries: v.array(Entry),
      cursor: offsets,
      more: v.boolean(),
      /** The names of the absent nodes that have a replica. */
      away: list(label, MAX_AWAITED),
      timeoutMs: v.optional(amount),
      ramMb: count,
      /** Its calls work among the files of a script's folder. */
      hasProject: v.optional(v.boolean())
    })
  ),
  cancel: request({ ...ofJob, discard: v.boolean() }, nothing),
  // Between the nodes that have replicas. On the wire, an ownership is called a claim.
  claims: request({ claims: list(Ownership, 2 * MAX_QUEUES) }, list(Ownership, 2 * MAX_QUEUES)),
  keep: request(
    { claim: Ownership, terms: v.optional(Terms) },
    v.object({ claim: Ownership, files: offsets, standing: Standing, discarded: RemovedJobs })
  ),
  terms: request({ queue: queueId }, v.object({ terms: v.optional(Terms) })),
  fetch: request(
    { queue: queueId, file: fileName, offset: count },
    v.object({ bytes, size: count, isDamaged: v.boolean() })
  ),
  append: request(
    {
      claim: Ownership,
      pieces: v.array(v.tuple([fileName, count, bytes])),
      removed: v.array(storedJobId),
      /** The jobs that are not to come back. One that is only `removed` is being sent again. */
      discarded: RemovedJobs,
      /** Given with the last pieces of a round, after which the backup is as up to date as the owner. */
      level: v.optional(v.object({ standing: Standing, isClosed: v.boolean() }))
    },
    v.object({ claim: Ownership })
  ),
  // From a node that is leaving. `keepers` are the staying nodes that now have all of the queue.
  relieve: request({ claim: Ownership }, v.object({ keepers: list(peerId, 2) })),
  drop: request({ claim: Ownership }, nothing)
}

export type Op = keyof typeof REQUESTS
export type Ask<Name extends Op> = v.InferOutput<(typeof REQUESTS)[Name]['ask']>
export type Answer<Name extends Op> = v.InferOutput<(typeof REQUESTS)[Name]['answer']>
