import { type Span, SPAN_KINDS, TRACE_LIMITS } from '../../protocol/messages/watch.js'

const FINEST_MS = 50

const rowOf = ({ node, row }: Span): string => `${row} ${node}`

function absorb(span: Span, next: Span): void {
  span.startMs = Math.min(span.startMs, next.startMs)
  span.endMs = Math.max(span.endMs, next.endMs)
  span.busyMs += next.busyMs
  span.shards += next.shards
  span.inputs += next.inputs
  if (SPAN_KINDS.indexOf(next.kind) > SPAN_KINDS.indexOf(span.kind)) span.kind = next.kind
}

/** Finished shards, in a bounded number of spans. Short ones are joined, and so a slow one keeps standing out. */
export class Timeline {
  /** At most `TRACE_LIMITS.spans`, in the order in which their first shards ended. */
  spans: Span[] = []
  /** By `rowOf`: the span that the row's next shard may join. Each is in `spans`. */
  #lastOfRow = new Map<string, Span>()
  /** Spans are joined up to this length. It only grows. */
  #grainMs = FINEST_MS

  add(span: Span): void {
    this.#append(span, false)
    if (this.spans.length <= TRACE_LIMITS.spans) return
    const most = 0.75 * TRACE_LIMITS.spans
    while (this.spans.length > most && this.#grainMs <= span.endMs) {
      const { spans } = this
      this.#grainMs *= 2
      this.spans = []
      this.#lastOfRow = new Map()
      for (const each of spans) this.#append(each, true)
    }
    // There are more slots than spans.
    for (const oldest of this.spans.splice(0, this.spans.length - most))
      if (this.#lastOfRow.get(rowOf(oldest)) === oldest) this.#lastOfRow.delete(rowOf(oldest))
  }

  #append(span: Span, acrossKinds: boolean): void {
    const last = this.#lastOfRow.get(rowOf(span))
    if (last && (acrossKinds || last.kind === span.kind)) {
      const fitsInGrain = span.endMs - last.startMs <= this.#grainMs
      const overlaps = span.startMs < last.endMs
      if (fitsInGrain || overlaps) return absorb(last, span)
    }
    this.spans.push(span)
    this.#lastOfRow.set(rowOf(span), span)
  }
}
