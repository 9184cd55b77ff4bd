import type { Log } from '../../protocol/messages/lease.js'
import { rowsOfRedraw } from '../../protocol/redraws.js'
import type { LogLine } from '../options/types.js'

const MAX_ROWS = 12
/** Many calls may each redraw a few times a second. */
const ROWS_EVERY_MS = 100
/** As lines, a bar comes at once, and then ever less often. */
const FIRST_PAUSE_MS = 1000
const LONGEST_PAUSE_MS = 60_000

type Stream = Log['stream']

/** Both are always called. Whoever shows the bars takes the one that suits the stream. */
export interface BarViews {
  /** All of a stream's bars, for a place that can be redrawn. */
  onRows(stream: Stream, rows: string[]): void
  /** One row of one bar, for a place that cannot. */
  onLine(line: LogLine): void
}

interface Bar extends Omit<LogLine, 'text'> {
  /** Never empty. */
  rows: string[]
  /** The rows that it last gave as lines. */
  told: string[]
  pauseMs: number
  /** Set while it has to wait before it gives more lines. */
  pause?: NodeJS.Timeout
}

/** The bars that the calls of one job have on show. */
export class Bars {
  readonly #bars = new Map<string, Bar>()
  /** Those whose rows have changed since the view had them. */
  readonly #changed = new Set<Stream>()
  #rowsTimer: NodeJS.Timeout | undefined

  constructor(private readonly views: BarViews) {}

  /** The log is a redraw. That of an input's next attempt replaces the bar that a lost node has left. */
  take({ index, stream, payload }: Omit<Log, 'type'>, node: string): void {
    const key = index === undefined ? `${stream} on ${node}` : `${stream} of ${index}`
    const rows = rowsOfRedraw(payload)
    if (rows.length === 0) return this.#remove(key)
    const bar = this.#bars.get(key) ?? { index, stream, node, rows, told: [], pauseMs: FIRST_PAUSE_MS }
    bar.rows = rows
    bar.node = node
    this.#bars.set(key, bar)
    this.#changed.add(stream)
    this.#rowsTimer ??= setTimeout(() => this.#giveRows(), ROWS_EVERY_MS).unref()
    if (!bar.pause) this.#giveLines(bar)
  }

  /** Once no call is running. */
  clear(): void {
    for (const key of this.#bars.keys()) this.#remove(key)
  }

  #remove(key: string): void {
    const bar = this.#bars.get(key)
    if (!bar) return
    clearTimeout(bar.pause)
    this.#bars.delete(key)
    this.#changed.add(bar.stream)
    // At once, or it would show beside the line that it has become.
    this.#giveRows()
  }

  #giveRows(): void {
    clearTimeout(this.#rowsTimer)
    this.#rowsTimer = undefined
    for (const stream of this.#changed) {
      const rows = [...this.#bars.values()].flatMap(bar => (bar.stream === stream ? bar.rows : []))
      if (rows.length > MAX_ROWS) rows.splice(MAX_ROWS - 1, Infinity, `… and ${rows.length - MAX_ROWS + 1} more bars`)
      this.views.onRows(stream, rows)
    }
    this.#changed.clear()
  }

  #giveLines(bar: Bar): void {
    const { index, node, stream, rows, told } = bar
    const news = rows.filter(row => !told.includes(row))
    bar.pause = undefined
    if (news.length === 0) return
    bar.told = rows
    bar.pause = setTimeout(() => this.#giveLines(bar), bar.pauseMs).unref()
    bar.pauseMs = Math.min(LONGEST_PAUSE_MS, 2 * bar.pauseMs)
    for (const text of news) this.views.onLine({ index, node, stream, text, isRedraw: true })
  }
}
