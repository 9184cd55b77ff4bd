import { present } from '../../base/invariant.js'
import { LogTail } from '../../protocol/log-tail.js'
import type { Failure, Log } from '../../protocol/messages/lease.js'
import { type Report, type Span, type Summary, TRACE_LIMITS } from '../../protocol/messages/watch.js'
import { newId } from '../../protocol/queues/ids.js'
import { Causes } from './causes.js'
import { Timeline } from './timeline.js'

const RATE_OVER_MS = 10_000

/** How many inputs had an outcome at a time of the trace. */
interface Tally {
  atMs: number
  count: number
}

export type Standing = Pick<Summary, 'state' | 'waiting' | 'error' | 'done' | 'failed' | 'running' | 'total'>

/** What one owner has seen of one job, within fixed bounds. */
export class Trace {
  readonly timeline = new Timeline()
  standing: Standing = { state: 'waiting', done: 0, failed: 0, running: 0 }
  /** The shards that are under way. */
  open: Span[] = []
  /** Tells this trace from those that other owners make of the same job. */
  readonly #part = newId()
  readonly #causes = new Causes()
  readonly #logs = new LogTail()
  /** By the name of a node: how many inputs have had their outcome there. */
  readonly #shares = new Map<string, number>()
  /** The latest events that are worth a note on the timeline. */
  readonly #marks: Report['marks'] = []
  /** Oldest first, with rising counts, and never empty. The rate is measured from the first. */
  readonly #tallies: Tally[] = [{ atMs: 0, count: 0 }]
  /** As the trace counts time. It is set once. */
  #endedMs: number | undefined

  constructor(
    private readonly job: Pick<Summary, 'id' | 'kind' | 'name' | 'needs'>,
    private readonly startedAtMs = performance.now()
  ) {}

  get hasEnded(): boolean {
    return this.#endedMs !== undefined
  }

  /** A time of `performance.now()`, as the trace counts it. */
  since(atMs: number): number {
    return Math.max(0, Math.round(atMs - this.startedAtMs))
  }

  end(): void {
    this.#endedMs ??= this.since(performance.now())
    this.open = []
  }

  credit(node: string, count: number): void {
    this.#shares.set(node, (this.#shares.get(node) ?? 0) + count)
  }

  fail(failure: Failure, index: number, node: string): void {
    this.credit(node, 1)
    this.#causes.add(failure, index, node)
  }

  log({ stream, payload }: Log, index: number | undefined, node: string): void {
    const bytes = Buffer.from(payload.buffer, payload.byteOffset, payload.length)
    const { logChars } = TRACE_LIMITS
    const rest = bytes.length > logChars ? `… (${bytes.length - logChars} more bytes)` : ''
    const text = bytes.toString('utf8', 0, logChars).replace(/\r?\n$/, '') + rest
    this.#logs.add({ index, node, stream, text }, () => this.#causes.all)
  }

  mark(text: string): void {
    this.#marks.push({ atMs: this.since(performance.now()), text: text.slice(0, 1000).toWellFormed() })
    if (this.#marks.length > TRACE_LIMITS.marks) this.#marks.shift()
  }

  report(author: Pick<Summary, 'owner' | 'ownerName'>, logsSent: number): Report {
    const ageMs = this.since(performance.now())
    const durationMs = this.#endedMs ?? ageMs
    return {
      summary: {
        ...this.job,
        ...this.standing,
        ...author,
        part: this.#part,
        rate: this.#rate(durationMs),
        shares: [...this.#shares],
        durationMs,
        ageMs
      },
      spans: [...this.timeline.spans, ...this.open.slice(0, TRACE_LIMITS.spans)],
      causes: this.#causes.all,
      marks: this.#marks,
      logs: this.#logs.since(logsSent),
      logCount: this.#logs.count
    }
  }

  /** Over the last few seconds, or back to the result before the last if calls take longer. */
  #rate(atMs: number): number {
    const count = [...this.#shares.values()].reduce((sum, one) => sum + one, 0)
    if (this.hasEnded) return (1000 * count) / Math.max(1, atMs)
    if (count > this.#tally(-1).count) this.#tallies.push({ atMs, count })
    while (this.#tallies.length > 2 && atMs - this.#tally(1).atMs >= RATE_OVER_MS) this.#tallies.shift()
    const first = this.#tally(0)
    return (1000 * (count - first.count)) / Math.max(1, atMs - first.atMs)
  }

  #tally(at: number): Tally {
    return present(this.#tallies.at(at), 'a trace keeps its latest tallies')
  }
}
