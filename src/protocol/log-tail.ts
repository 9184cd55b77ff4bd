import { type Cause, type LogEntry, TRACE_LIMITS } from './messages/watch.js'

const ENTRY_BYTES = 96

const weightOf = (entry: LogEntry): number => entry.text.length + ENTRY_BYTES

/** The latest of what a job has printed. What failed inputs printed is kept longer, since that is what people look for. */
export class LogTail {
  /** Of all entries that were ever added. */
  count = 0
  bytes = 0
  #kept: { serial: number; entry: LogEntry }[] = []

  add(entry: LogEntry, causes: () => Cause[]): void {
    this.#kept.push({ serial: this.count++, entry })
    this.bytes += weightOf(entry)
    if (this.bytes > TRACE_LIMITS.logBytes) this.#trim(new Set(causes().flatMap(cause => cause.inputs)))
  }

  since(count: number): LogEntry[] {
    return this.#kept.filter(({ serial }) => serial >= count).map(({ entry }) => entry)
  }

  /** Leaves space for many more, so that it is seldom done. */
  #trim(failed: Set<number | undefined>): void {
    let bytesForLatest = TRACE_LIMITS.logBytes / 2
    let bytesForFailed = TRACE_LIMITS.logBytes / 4
    const fits = ({ entry }: { entry: LogEntry }): boolean => {
      bytesForLatest -= weightOf(entry)
      if (bytesForLatest >= 0) return true
      if (!failed.has(entry.index)) return false
      bytesForFailed -= weightOf(entry)
      return bytesForFailed >= 0
    }
    this.#kept = this.#kept.reverse().filter(fits).reverse()
    this.bytes = this.#kept.reduce((sum, { entry }) => sum + weightOf(entry), 0)
  }
}
