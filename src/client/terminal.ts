import { debugFor, faultOfDebugSetting } from '../base/debug.js'
import { formatDuration, formatNumber as number } from '../base/format.js'
import { describePulls, type Progress } from '../protocol/messages/progress.js'

const debug = debugFor('client')

const FRAMES = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏'
const FRAME_MS = 100
/** Where stderr is a file, a line per update would bury everything else. */
const PLAIN_EVERY_MS = 5000
const CLEAR_LINE = '\r\x1b[K'
const UP = '\x1b[A'
/** A row of wide characters that wrapped would leave its first half behind when it is cleared. */
const WRAP_OFF = '\x1b[?7l'
const WRAP_ON = '\x1b[?7h'

const SAID_DEBUG_FAULT = Symbol.for('burla-node.said-debug-fault')

const said = new Set<string>()

let sendNotice = (text: string): unknown => process.stderr.write(`burla-node: ${text}\n`)

export function notify(text: string): void {
  sendNotice(text)
}

/** For a process whose stderr nobody may be looking at. */
export function redirectNotices(send: (text: string) => void): void {
  sendNotice = send
}

/** Like `console.log`, it does not mind a pipe whose reader has gone, as with `| head`. */
export function print(stream: NodeJS.WriteStream, bytes: Uint8Array, onWritten: () => void): void {
  stream.write(bytes, error => {
    if (error && stream.listenerCount('error') === 0)
      stream.once('error', debug.swallow('cannot print the output of a job'))
    onWritten()
  })
}

/** A name with control characters would act on the terminal, so it is quoted. */
export const printable = (name: string): string =>
  /\p{Cc}/u.test(name) ? JSON.stringify(name).replace(/\p{Cc}/gu, '\uFFFD') : name

export function notifyOnce(text: string): void {
  if (!said.has(text)) notify(text)
  said.add(text)
}

/** Once in a process, which may have several copies of this module: commands load the library beside their own. */
export function notifyOfDebugSetting(): void {
  const fault = faultOfDebugSetting()
  if (fault === undefined || SAID_DEBUG_FAULT in process) return
  Object.defineProperty(process, SAID_DEBUG_FAULT, { value: true })
  notify(fault)
}

export function describeProgress({ done, failed, total, nodes, waiting, pulls }: Progress, elapsedMs: number): string {
  const settled = done + failed
  const rate = (settled / elapsedMs) * 1000
  const left =
    total === undefined || settled === 0
      ? ''
      : settled < total
        ? `${formatDuration((total - settled) / rate)} left`
        : `in ${formatDuration(elapsedMs / 1000)}`
  return [
    `${number(settled)}${total === undefined ? '' : `/${number(total)}`} done`,
    failed > 0 ? `${number(failed)} failed` : '',
    settled > 0 ? `${number(rate)}/s` : '',
    left,
    waiting ? `waiting ${waiting}` : nodes > 0 ? `${nodes} ${nodes === 1 ? 'node' : 'nodes'}` : '',
    pulls ? describePulls(pulls) : ''
  ]
    .filter(Boolean)
    .join(' · ')
}

/** The last rows of the terminal, which all jobs share: bars, then one of status. They step aside for all else. */
class Foot {
  readonly #statuses = new Set<() => string>()
  /** No list is empty. */
  readonly #bars = new Map<BarRows, string[]>()
  /** Set while there is something to show. */
  #restore: (() => void) | undefined
  /** How many rows are there now. The cursor is in the last. */
  #height = 0
  #midLine = false
  #frame = 0

  add(source: () => string): void {
    this.#statuses.add(source)
    this.#update()
  }

  remove(source: () => string): void {
    this.#statuses.delete(source)
    this.#update()
  }

  setBars(owner: BarRows, rows: string[]): void {
    if (rows.length > 0) this.#bars.set(owner, rows)
    else this.#bars.delete(owner)
    this.#update()
  }

  #update(): void {
    const isEmpty = this.#statuses.size === 0 && this.#bars.size === 0
    if (isEmpty) this.#restore?.()
    this.#restore = isEmpty ? undefined : (this.#restore ?? this.#begin())
  }

  #rows(): string[] {
    const rows = [...this.#bars.values()].flat()
    const status = [...this.#statuses].map(source => source()).join('  |  ')
    if (status) rows.push(`${FRAMES[this.#frame++ % FRAMES.length]} ${status}`)
    // The cursor cannot go back to a row that has scrolled away.
    const fitting = rows.slice(-Math.max(1, (process.stderr.rows || 24) - 1))
    return fitting.map(row => row.slice(0, (process.stderr.columns || 80) - 1))
  }

  /** Returns what ends it. */
  #begin(): () => void {
    const draw = process.stderr.write.bind(process.stderr)
    const erasing = (): string => CLEAR_LINE + (UP + CLEAR_LINE).repeat(Math.max(0, this.#height - 1))
    const clear = (): void => {
      if (this.#height > 0) draw(erasing())
      this.#height = 0
    }
    const unhooks = [process.stdout, process.stderr]
      .filter(stream => stream.isTTY)
      .map(stream => {
        const own = Object.getOwnPropertyDescriptor(stream, 'write')
        const write = stream.write.bind(stream) as (...args: unknown[]) => boolean
        stream.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
          clear()
          if (chunk.length > 0) this.#midLine = chunk.at(-1) !== '\n' && chunk.at(-1) !== 10
          return write(chunk, ...rest)
        }
        return (): void =>
          void (own ? Object.defineProperty(stream, 'write', own) : Reflect.deleteProperty(stream, 'write'))
      })
    const timer = setInterval(() => {
      if (this.#midLine) return
      const rows = this.#rows()
      draw(erasing() + WRAP_OFF + rows.join('\n') + WRAP_ON)
      this.#height = rows.length
    }, FRAME_MS).unref()
    return (): void => {
      clearInterval(timer)
      clear()
      for (const unhook of unhooks) unhook()
      this.#midLine = false
    }
  }
}

const foot = new Foot()

/** Whether what is meant for that stream can be shown in place, which is always done on stderr. */
export const canRedraw = (stream: NodeJS.WriteStream): boolean =>
  stream.isTTY && process.stderr.isTTY && process.env.TERM !== 'dumb'

/** Some rows at the foot of the terminal. */
export class BarRows {
  /** With none, it leaves the terminal. */
  show(rows: string[]): void {
    foot.setBars(this, rows)
  }
}

/** Keeps that text on stderr until the returned function is called. */
export function showStatus(describe: () => string): () => void {
  if (canRedraw(process.stderr)) {
    foot.add(describe)
    return () => foot.remove(describe)
  }
  const timer = setInterval(() => notify(describe()), PLAIN_EVERY_MS).unref()
  return () => clearInterval(timer)
}

/** Shows one job's progress on stderr. */
export class Spinner {
  readonly #startedAtMs = performance.now()
  readonly #describe = (): string => describeProgress(this.progress, performance.now() - this.#startedAtMs)
  readonly #hide = showStatus(this.#describe)

  constructor(public progress: Progress) {}

  stop(completed: boolean): void {
    this.#hide()
    if (completed) notify(this.#describe())
  }
}
