// What owners and nodes tell those who watch a mesh. No decision rests on any of it. spec/watch.md explains it.
import * as v from 'valibot'
import { MAX_MEMBERS } from '../limits.js'
import { address, amount, count, jobId, label, list, peerId, request, text } from './fields.js'
import { logStream } from './lease.js'
import { Needs } from './membership.js'

export const TRACE_LIMITS = {
  spans: 1500,
  causes: 20,
  inputsPerCause: 20,
  marks: 50,
  logBytes: 512 * 1024,
  logChars: 2000,
  /** In one request. */
  reports: 32
} as const

/** From best to worst. `again` holds inputs that another node had before. */
export const SPAN_KINDS = ['done', 'running', 'again', 'failed', 'lost'] as const

/** One shard, or several that followed each other in one slot. Times count from the start of the trace. */
export const Span = v.object({
  node: label,
  row: count,
  kind: v.picklist(SPAN_KINDS),
  startMs: amount,
  endMs: amount,
  /** The sum of its shards' durations. */
  busyMs: amount,
  shards: count,
  inputs: count,
  firstInput: count
})
export type Span = v.InferOutput<typeof Span>

/** The failed inputs whose errors differ in no more than numbers and quoted names. */
export const Cause = v.object({
  key: text,
  /** Of the first. */
  name: text,
  message: text,
  stack: text,
  count,
  inputs: list(count, TRACE_LIMITS.inputsPerCause),
  nodes: list(label, MAX_MEMBERS)
})
export type Cause = v.InferOutput<typeof Cause>

const Mark = v.object({ atMs: amount, text })

export const LogEntry = v.object({ index: v.optional(count), node: label, stream: logStream, text })
export type LogEntry = v.InferOutput<typeof LogEntry>

export const Summary = v.object({
  id: jobId,
  /** Tells this trace from those that other owners have made of the same job. */
  part: jobId,
  kind: v.picklist(['map', 'pool', 'queue', 'detached']),
  name: v.optional(label),
  owner: peerId,
  ownerName: label,
  state: v.picklist(['waiting', 'running', 'idle', 'done', 'failed', 'cancelled', 'lost']),
  waiting: v.optional(text),
  error: v.optional(text),
  needs: Needs,
  done: count,
  failed: count,
  running: count,
  total: v.optional(count),
  /** Inputs a second, of late. */
  rate: amount,
  shares: list(v.tuple([label, count]), MAX_MEMBERS),
  /** How long the trace had lasted when its owner last added to it. */
  durationMs: amount,
  /** How long before this message it began. Clocks need not agree. */
  ageMs: amount
})
export type Summary = v.InferOutput<typeof Summary>

export const isLive = ({ state }: Summary): boolean => state === 'waiting' || state === 'running' || state === 'idle'

export const Report = v.object({
  summary: Summary,
  spans: list(Span, 2 * TRACE_LIMITS.spans),
  causes: list(Cause, TRACE_LIMITS.causes),
  marks: list(Mark, TRACE_LIMITS.marks),
  /** From an owner, those that it has not sent to this node yet. */
  logs: v.array(LogEntry),
  /** How many there have been in all. */
  logCount: count
})
export type Report = v.InferOutput<typeof Report>

/** Of the whole machine, whoever uses it. */
export const Usage = v.object({
  ageMs: amount,
  cpuPercent: amount,
  ramGb: amount,
  gpuPercent: v.optional(amount),
  gpuGb: v.optional(amount)
})
export type Usage = v.InferOutput<typeof Usage>

export const Knock = v.object({ address, outcome: v.picklist(['open', 'refused', 'no-answer']) })
export type Knock = v.InferOutput<typeof Knock>

const cancel = request({ id: jobId }, v.object({}))

/** To a node. */
export const WATCH_REQUESTS = {
  report: request({ reports: list(Report, TRACE_LIMITS.reports) }, v.object({})),
  overview: request(
    { withinMs: amount },
    v.object({ jobs: v.array(Summary), usage: v.array(Usage), ramGb: amount, freeDiskGb: v.optional(amount) })
  ),
  job: request({ id: jobId }, v.array(Report)),
  cancel,
  knock: request({ node: peerId }, list(Knock, 16))
}

/** From a node to an owner, which a watcher cannot dial. */
export const OWNER_REQUESTS = { cancel }
