import { invariant } from '../../base/invariant.js'

/** Inputs `start` up to but not including `end`. */
export interface Range {
  start: number
  end: number
  /** A worker died on one of these, and it is not known which. */
  careful?: boolean
  /** A single input that is being tried again. */
  retry?: boolean
  /** These ran beside others when a worker died. They now run among at most this many, until one is alone. */
  crowd?: number
}

function areAlike(a: Range, b: Range): boolean {
  return !a.retry && !b.retry && !a.careful === !b.careful && a.crowd === b.crowd
}

/** The inputs that wait for a slot. The lowest go first, because an ordered reader waits for them. */
export class OpenInputs {
  /** Invariant: the sum of the ranges' lengths. */
  count = 0
  /** Invariant: they are in order, none is empty, and none overlaps another. */
  readonly #ranges: Range[] = []

  first(): Readonly<Range> | undefined {
    return this.#ranges[0]
  }

  ranges(): readonly Readonly<Range>[] {
    return this.#ranges
  }

  add(range: Range): void {
    if (range.end <= range.start) return
    this.count += range.end - range.start
    const at = this.#ranges.findLastIndex(other => other.start < range.start) + 1
    const before = this.#ranges[at - 1]
    if (before?.end === range.start && areAlike(before, range)) before.end = range.end
    else this.#ranges.splice(at, 0, { ...range })
  }

  /** Takes out and returns all that lies in `gap`. */
  remove(gap: Range): Range[] {
    const overlaps = (range: Range): boolean => range.start < gap.end && range.end > gap.start
    const from = this.#ranges.findIndex(overlaps)
    if (from < 0) return []
    const touched = this.#ranges.splice(from, this.#ranges.findLastIndex(overlaps) + 1 - from)
    for (const range of touched) {
      this.count -= range.end - range.start
      this.add({ ...range, end: gap.start })
      this.add({ ...range, start: gap.end })
    }
    return touched.map(range => ({ start: Math.max(range.start, gap.start), end: Math.min(range.end, gap.end) }))
  }

  /** The range that holds this input, if it is open. */
  rangeAt(index: number): Readonly<Range> | undefined {
    return this.#ranges[this.#positionOf(index)]
  }

  /** Takes out `count` inputs from `start`, which must all lie in one range. They keep its marks. */
  take(start: number, count: number): Range {
    const at = this.#positionOf(start)
    const range = this.#ranges[at]
    const end = start + count
    invariant(range && end <= range.end, 'a shard is cut from one range of open inputs')
    const taken = { start, end, careful: range.careful, retry: range.retry, crowd: range.crowd }
    const before = range.start < start ? { ...range, end: start } : undefined
    range.start = end
    if (range.start === range.end) this.#ranges.splice(at, 1)
    if (before) this.#ranges.splice(at, 0, before)
    this.count -= count
    return taken
  }

  /** -1 if the input is not open. Those that are asked for are near the front, so a scan is short. */
  #positionOf(index: number): number {
    for (let at = 0; at < this.#ranges.length; at++) {
      const range = this.#ranges[at]
      if (range && index < range.end) return index >= range.start ? at : -1
    }
    return -1
  }
}
