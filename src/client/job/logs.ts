import type { Log } from '../../protocol/messages/lease.js'
import { logsByCall } from '../../protocol/printed.js'
import { isRedraw, rowsOfRedraw } from '../../protocol/redraws.js'
import type { LogLine } from '../options/types.js'
import { BarRows, canRedraw, print } from '../terminal.js'
import { Bars } from './bars.js'
import type { StrayNotices } from './strays.js'

export function linesOf({ index, stream, payload }: Omit<Log, 'type'>, node: string): LogLine[] {
  if (isRedraw(payload)) return rowsOfRedraw(payload).map(text => ({ index, node, stream, text, isRedraw: true }))
  const text = Buffer.from(payload.buffer, payload.byteOffset, payload.length).toString()
  return text
    .replace(/\r?\n$/, '')
    .split(/\r?\n/)
    .map(line => ({ index, node, stream, text: line }))
}

/** Stands in for this process's stdout and stderr, where the script is another process. */
export interface Output {
  /** `onRead` lets the next one come. */
  onLog(log: Omit<Log, 'type'>, onRead: () => void): void
  onNotice: (text: string) => void
}

/** Gives what one caller's calls print to `onLog` line by line, or prints it. */
export class JobLogs {
  readonly #rows = { stdout: new BarRows(), stderr: new BarRows() }
  readonly #bars = new Bars({
    onRows: (stream, rows) => this.#rows[stream].show(!this.onLog && canRedraw(process[stream]) ? rows : []),
    onLine: line => this.#tellOfBar(line)
  })

  /** `onFailure` gets what `onLog` throws at a bar, which a timer may have given it. */
  constructor(
    private readonly onLog: ((line: LogLine) => void) | undefined,
    private readonly strays: StrayNotices,
    private readonly onFailure: (error: unknown) => void,
    private readonly output?: Output
  ) {}

  /** `onRead` lets the next one come. */
  deliver({ log, node }: { log: Omit<Log, 'type'>; node: string }, onRead: () => void): void {
    const { onLog } = this
    if (log.isStrays) this.strays.take(log.payload)
    else if (this.output) return this.output.onLog(log, onRead)
    else if (isRedraw(log.payload)) this.#bars.take(log, node)
    else if (onLog) for (const line of logsByCall(log).flatMap(ofCall => linesOf(ofCall, node))) onLog(line)
    else return print(process[log.stream], log.payload, onRead)
    onRead()
  }

  /** Once no call is running. */
  clearBars(): void {
    this.#bars.clear()
  }

  #tellOfBar(line: LogLine): void {
    const { onLog } = this
    const stream = process[line.stream]
    try {
      if (onLog) onLog(line)
      else if (!canRedraw(stream)) print(stream, Buffer.from(`${line.text}\n`), () => {})
    } catch (error) {
      this.onFailure(error)
    }
  }
}
