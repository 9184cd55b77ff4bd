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
  count = 0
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
    return this.#ranges.splice(from, this.#ranges.findLastIndex(overlaps) + 1 - from).map(range => {
      this.count -= range.end - range.start
      this.add({ ...range, end: gap.start })
      this.add({ ...range, start: gap.end })
      return { start: Math.max(range.start, gap.start), end: Math.min(range.end, gap.end) }
    })
  }

  /** Takes `count` inputs from the front of the first range. */
  take(count: number): Range {
    const first = this.#ranges[0]!
    const { start, careful, retry, crowd } = first
    const taken = { start, end: start + count, careful, retry, crowd }
    first.start += count
    this.count -= count
    if (first.start === first.end) this.#ranges.shift()
    return taken
  }
}
