// Puts together what several owners have said of one job.
import { counted } from '../../base/format.js'
import type { Needs } from '../../protocol/messages/membership.js'
import type { StoredStatus } from '../../protocol/messages/queue.js'
import {
  type Cause,
  isLive,
  type Report,
  type Span,
  type Summary,
  TRACE_LIMITS
} from '../../protocol/messages/watch.js'
import type { JobDetail, JobView, SpanView } from './view.js'

const SLOW = { times: 3, leastMs: 1000 }
const SHOWN_LOGS = 500

/** The latest word of each owner, the first owner's first. */
export function latestParts<T>(all: T[], summaryOf: (one: T) => Summary): T[] {
  const byPart = new Map<string, T>()
  for (const one of all.toSorted((a, b) => summaryOf(a).durationMs - summaryOf(b).durationMs))
    byPart.set(summaryOf(one).part, one)
  return [...byPart.values()].sort((a, b) => summaryOf(b).ageMs - summaryOf(a).ageMs)
}

function describeNeeds({ milliCpus, ramMb, gpu, container, python }: Needs): string {
  return [
    counted(milliCpus / 1000, 'CPU'),
    ramMb > 0 && `${Number((ramMb / 1024).toFixed(2))} GB`,
    gpu && counted(gpu.count, gpu.model ? `${gpu.model} GPU` : 'GPU') + (gpu.memoryGb ? ` of ${gpu.memoryGb} GB` : ''),
    container && 'Docker',
    python && `Python ${python}`
  ]
    .filter(Boolean)
    .join(', ')
}

function sharesOf(parts: Summary[]): JobView['shares'] {
  const shares = new Map<string, number>()
  for (const [node, count] of parts.flatMap(part => part.shares)) shares.set(node, (shares.get(node) ?? 0) + count)
  return [...shares].sort(([a], [b]) => a.localeCompare(b, 'en', { numeric: true }))
}

export function viewOfTraces(parts: Summary[], now: number): JobView {
  const last = parts.at(-1)!
  const { id, kind, name = '(anonymous)', state, waiting, error, running, total } = last
  const sum = (field: 'done' | 'failed'): number => parts.reduce((all, part) => all + part[field], 0)
  return {
    ...{ id, kind, name, state, error, running, total, done: sum('done'), failed: sum('failed') },
    waiting: isLive(last) ? waiting : undefined,
    owner: last.ownerName,
    needs: describeNeeds(last.needs),
    rate: state === 'idle' ? 0 : last.rate,
    shares: sharesOf(parts),
    startedAt: now - parts[0]!.ageMs,
    endedAt: isLive(last) ? undefined : now - last.ageMs + last.durationMs,
    canCancel: isLive(last) && kind !== 'queue'
  }
}

/** Its owner's word counts. Traces, if a node still has any, add who did the work. */
export function viewOfStored(job: StoredStatus, parts: Summary[], now: number): JobView {
  const { id, name = '(anonymous)', owner, waiting, done, failed, running, total, createdMs, endedMs } = job
  const last = parts.at(-1)
  return {
    ...{ id, name, owner, done, failed, running, total, kind: 'detached' },
    state: job.state === 'queued' || (job.state === 'running' && waiting) ? 'waiting' : job.state,
    waiting: waiting ?? (job.state === 'queued' ? 'for its turn, or for a worker' : undefined),
    error: job.error?.message,
    needs: last && describeNeeds(last.needs),
    rate: endedMs ? (1000 * (done + failed)) / Math.max(1, endedMs - createdMs) : (last?.rate ?? 0),
    shares: sharesOf(parts),
    startedAt: Math.min(now, createdMs),
    endedAt: endedMs,
    canCancel: endedMs === undefined
  }
}

const msPerInput = (span: Span): number => span.busyMs / Math.max(1, span.inputs)

/** Of all inputs that have ended, the time of the middle one. */
function usualMs(spans: Span[]): number {
  const ended = spans.filter(span => span.kind !== 'running' && span.kind !== 'lost')
  let left = ended.reduce((sum, span) => sum + span.inputs, 0) / 2
  const middle = ended.sort((a, b) => msPerInput(a) - msPerInput(b)).find(span => (left -= span.inputs) <= 0)
  return middle ? msPerInput(middle) : Infinity
}

function spansOf({ summary, spans }: Report, now: number, slowAboveMs: number): SpanView[] {
  return spans.map(span => {
    const { node, row, shards, inputs, firstInput } = span
    // Other nodes keep a lost owner's calls for the next one, if there can be a next.
    const isKept = summary.kind !== 'map' && summary.kind !== 'pool' && node !== summary.ownerName
    const kind = span.kind === 'running' && summary.state === 'lost' ? (isKept ? 'done' : 'lost') : span.kind
    const isSlow = kind !== 'lost' && span.busyMs >= SLOW.leastMs && msPerInput(span) > slowAboveMs
    const [start, end] = [now - summary.ageMs + span.startMs, now - summary.ageMs + span.endMs]
    return { node, row, kind, isSlow, start, end, shards, inputs, firstInput }
  })
}

function causesOf(parts: Report[]): Cause[] {
  const byKey = new Map<string, Cause>()
  for (const cause of parts.flatMap(part => part.causes)) {
    const { count = 0, inputs = [], nodes = [], ...first } = byKey.get(cause.key) ?? {}
    byKey.set(cause.key, {
      ...cause,
      ...first,
      count: count + cause.count,
      inputs: [...inputs, ...cause.inputs].slice(0, TRACE_LIMITS.inputsPerCause).sort((a, b) => a - b),
      nodes: [...new Set([...nodes, ...cause.nodes])].sort()
    })
  }
  return [...byKey.values()].sort((a, b) => b.count - a.count)
}

export function detailOf(parts: Report[], now: number, input: number | undefined): JobDetail {
  const slowAboveMs = SLOW.times * usualMs(parts.flatMap(part => part.spans))
  const marks = parts.flatMap(({ summary, marks }, at) => {
    const before = parts[at - 1]?.summary
    const text = `${summary.ownerName} took the job over from ${before?.ownerName}.`
    return [...(before && before.owner !== summary.owner ? [{ atMs: 0, text }] : []), ...marks].map(mark => ({
      at: now - summary.ageMs + mark.atMs,
      text: mark.text
    }))
  })
  const logs = parts.flatMap(part => part.logs).filter(entry => input === undefined || entry.index === input)
  return {
    spans: parts.flatMap(part => spansOf(part, now, slowAboveMs)),
    marks,
    causes: causesOf(parts),
    logs: logs.slice(-SHOWN_LOGS),
    areLogsCut: logs.length > SHOWN_LOGS || parts.some(part => part.logs.length < part.logCount)
  }
}
