import { StringDecoder } from 'node:string_decoder'
import { MAX_LOG_CALLS, MAX_LOG_LINE_CHARS } from '../../protocol/limits.js'
import type { Log } from '../../protocol/messages/lease.js'
import type { Load } from '../../protocol/messages/worker.js'
import { encodeRedraw } from '../../protocol/redraws.js'
import { Draft, isPlainLines } from './draft.js'

const REDRAW_MS = 250
/** A worker with more bars than this sends each less often. */
const BARS_AT_FULL_RATE = 8
/** The log of a detached job is kept, so its bars come less often as their call grows old. */
const KEPT_REDRAW = { leastMs: 1000, mostMs: 30_000, shareOfAge: 0.1 }

interface Place {
  stream: Log['stream']
  index: number | undefined
}

interface Source extends Place {
  raw: boolean
  decoder: StringDecoder
  draft: Draft
  /** When it first had a bar. */
  barSinceMs?: number
  /** The rows that the client has of it. Empty unless `draft` is a bar. */
  shown: string[]
}

/** Lines that wait to be sent. `index` is that of the first, and `cuts` are as in a log. */
interface Batch extends Place {
  text: string
  bytes: number
  cuts: number[]
}

const lastIndexOf = ({ index, cuts }: Batch): number | undefined => cuts.at(-2) ?? index

const keyOf = ({ stream, index }: Place, raw: boolean): string => `${stream} ${raw} ${index}`

/** Gathers one worker's output into whole lines, so that lines of different calls never mix, and samples its bars. */
export class Lines {
  /** Those with a line that is not finished yet, and those that have had a bar. */
  readonly #sources = new Map<string, Source>()
  #batch: Batch | undefined
  /** Set while some bar may differ from what the client has. */
  #redrawTimer: NodeJS.Timeout | undefined

  constructor(
    private readonly job: Pick<Load, 'concurrent' | 'detached'>,
    private readonly emit: (log: Log) => void
  ) {}

  /** What is `raw` came by the real descriptor, which is read in no fixed order with the worker's messages. */
  push(stream: Log['stream'], index: number | undefined, bytes: Uint8Array, raw: boolean): void {
    // Quick calls mostly print whole lines, which need no draft.
    const mayBeWhole = this.#sources.size === 0 && bytes.at(-1) === 10 && bytes.length < MAX_LOG_LINE_CHARS
    const whole = mayBeWhole && bytes instanceof Buffer ? bytes.toString() : ''
    if (isPlainLines(whole)) return this.#add({ stream, index }, whole)
    const key = keyOf({ stream, index }, raw)
    if (!this.job.concurrent)
      this.#endLines(other => other.stream === stream && other.raw === raw && other.index !== index)
    const source = this.#sources.get(key) ?? {
      stream,
      index,
      raw,
      decoder: new StringDecoder(),
      draft: new Draft(),
      shown: []
    }
    this.#sources.set(key, source)
    this.#finish(source, source.draft.write(source.decoder.write(bytes)))
    if (source.draft.isBar) {
      source.barSinceMs ??= performance.now()
      this.#redrawTimer ??= setTimeout(() => this.#redraw(), this.#redrawDelayMs()).unref()
    }
    const isSpent = bytes.at(-1) === 10 && source.draft.isEmpty && source.barSinceMs === undefined
    if (isSpent) this.#sources.delete(key)
  }

  /** Sends all that belongs before a report on these inputs, including a last line with no newline. */
  flush(start = 0, end = Infinity): void {
    this.#endLines(({ index }) => index === undefined || (index >= start && index < end))
    this.#send()
  }

  #endLines(test: (source: Source) => boolean): void {
    for (const [key, source] of this.#sources) {
      if (!test(source)) continue
      this.#finish(source, source.draft.end())
      this.#sources.delete(key)
    }
    if (this.#sources.size > 0) return
    // The next call's bar must not wait as long as an old one's.
    clearTimeout(this.#redrawTimer)
    this.#redrawTimer = undefined
  }

  /** A bar goes away before the line that it has become. */
  #finish(source: Source, text: string): void {
    if (text || !source.draft.isBar) this.#show(source, [])
    if (text) this.#add(source, text)
  }

  #redrawDelayMs(): number {
    const bars = [...this.#sources.values()].filter(source => source.draft.isBar)
    const crowding = Math.max(1, bars.length / BARS_AT_FULL_RATE)
    if (!this.job.detached) return REDRAW_MS * crowding
    const ageMs = performance.now() - Math.max(...bars.map(source => source.barSinceMs!))
    const { leastMs, mostMs, shareOfAge } = KEPT_REDRAW
    return Math.min(mostMs, Math.max(leastMs, ageMs * shareOfAge)) * crowding
  }

  #redraw(): void {
    this.#redrawTimer = undefined
    for (const source of this.#sources.values()) this.#show(source, source.draft.show())
  }

  #show(source: Source, rows: string[]): void {
    const isSame = rows.length === source.shown.length && rows.every((row, at) => row === source.shown[at])
    if (isSame) return
    source.shown = rows
    // To the client, a call and the programs that it starts are one.
    const ofCall = [false, true].flatMap(raw => this.#sources.get(keyOf(source, raw))?.shown ?? [])
    this.#send()
    this.emit({ type: 'log', index: source.index, stream: source.stream, payload: encodeRedraw(ofCall) })
  }

  /** Lines that were read together travel together. */
  #add(place: Place, text: string): void {
    if (this.#batch && !this.#joins(this.#batch, place)) this.#send()
    if (!this.#batch) queueMicrotask(() => this.#send())
    this.#batch ??= { stream: place.stream, index: place.index, text: '', bytes: 0, cuts: [] }
    const batch = this.#batch
    if (place.index !== undefined && place.index !== lastIndexOf(batch)) batch.cuts.push(place.index, batch.bytes)
    batch.text += text
    batch.bytes += Buffer.byteLength(text)
  }

  /** A detached job's log is stored call by call, so joining calls would only have to be undone. */
  #joins(batch: Batch, { stream, index }: Place): boolean {
    if (batch.stream !== stream || batch.text.length >= MAX_LOG_LINE_CHARS) return false
    if (index === lastIndexOf(batch)) return true
    const areOfCalls = index !== undefined && batch.index !== undefined
    return areOfCalls && !this.job.detached && batch.cuts.length < 2 * (MAX_LOG_CALLS - 1)
  }

  #send(): void {
    const batch = this.#batch
    this.#batch = undefined
    if (!batch) return
    const log = { type: 'log', index: batch.index, stream: batch.stream, payload: Buffer.from(batch.text) } as const
    this.emit(batch.cuts.length > 0 ? { ...log, cuts: batch.cuts } : log)
  }
}
