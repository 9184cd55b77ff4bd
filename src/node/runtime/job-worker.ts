import { TIMING } from '../../protocol/limits.js'
import type { Failure, Log, Report, Shard } from '../../protocol/messages/lease.js'
import type { FromWorker, Load } from '../../protocol/messages/worker.js'
import { Lines } from './lines.js'
import type { WorkerProcess } from './worker-process.js'

export interface JobWorkerHooks {
  timeoutMs: number | undefined
  /** Words for having gone over `funcRam`, if the job has it. */
  overLimit: string | undefined
  onReport(run: number, report: Report): void
  onLog(log: Log): void
  /** The worker is free for another shard, unless `onGone` came first. */
  onRunEnded(run: number): void
  /** `failedToLoad` says why, if it ended before it could run anything. */
  onGone(failedToLoad: { reason: string; certain: boolean } | undefined): void
  onLoaded(): void
}

interface Run {
  id: number
  shard: Shard
  /** Inputs from `next` up to `end` have no report yet. */
  next: number
  end: number
  timer?: NodeJS.Timeout
}

type Blame = Pick<Failure, 'cause' | 'detail'>

/** Why we are ending a worker, and what that means for the call that it is in. */
type Verdict = { blame: Blame } | 'stopped'

const MAX_TIMER_MS = 2 ** 31 - 1

/** A worker with a job loaded. Whatever happens to the process, every input of its shard gets a report. */
export class JobWorker {
  idleSinceMs = performance.now()
  readonly #lines: Lines
  #run: Run | undefined
  #loaded = false
  #loadFailure: string | undefined
  #verdict: Verdict | undefined
  #exitAnnounced = false
  #paused = false

  constructor(
    readonly process: WorkerProcess,
    load: Load,
    private readonly hooks: JobWorkerHooks
  ) {
    this.#lines = new Lines(log => hooks.onLog(log))
    process.listener = { onMessage: message => this.#onMessage(message), onExit: how => this.#onExit(how) }
    process.send(load)
  }

  get runId(): number | undefined {
    return this.#run?.id
  }

  get isIdle(): boolean {
    return !this.#run && !this.#verdict
  }

  run(id: number, shard: Shard): void {
    this.#run = { id, shard, next: shard.start, end: shard.start + shard.count }
    if (this.#loaded) this.#begin(this.#run)
  }

  /** Ends the process, after a moment for the call to react to its signal. */
  stop(verdict: Verdict = 'stopped'): void {
    if (this.#verdict) return
    this.#verdict = verdict
    if (!this.#run || !this.#loaded) return this.process.kill()
    clearTimeout(this.#run.timer)
    this.process.send({ type: 'abort', reason: verdict === 'stopped' ? 'cancelled' : 'timeout' })
    this.#run.timer = setTimeout(() => this.process.kill(), TIMING.abortGraceMs)
  }

  /** Ends the process now. With `detail`, the call that it is in has run out of memory. */
  kill(detail?: string): void {
    this.#verdict ??= detail === undefined ? 'stopped' : { blame: { cause: 'memory', detail } }
    this.process.kill()
  }

  setPaused(paused: boolean): void {
    this.#paused = paused
    this.process.setPaused(paused)
    // Time spent waiting for us to read its output is not the call's.
    if (!paused && this.#run && this.#loaded && !this.#verdict) this.#restartClock(this.#run)
  }

  #begin(run: Run): void {
    this.process.send(run.shard)
    this.#restartClock(run)
  }

  /** A job with a time limit reports after every call, so the time since the last report is that of the current call. */
  #restartClock(run: Run): void {
    const { timeoutMs } = this.hooks
    if (timeoutMs === undefined) return
    clearTimeout(run.timer)
    const expire = (): void => void (this.#paused || this.stop({ blame: { cause: 'timeout' } }))
    run.timer = setTimeout(expire, Math.min(timeoutMs, MAX_TIMER_MS))
  }

  #onMessage(message: FromWorker): void {
    if (message.type === 'output')
      return this.#lines.push(message.stream, message.index ?? this.#run?.next, message.payload)
    // Reports that were on their way still count, so that the blame falls on the call that was running.
    if (this.#verdict && this.#verdictCause() !== 'memory') return
    switch (message.type) {
      case 'loaded':
        this.#loaded = true
        this.hooks.onLoaded()
        return this.#run && this.#begin(this.#run)
      case 'load-failed':
        this.#loadFailure = message.reason
        return this.process.kill()
      case 'exiting':
        this.#exitAnnounced = true
        return
      case 'over-memory':
        return this.kill(this.hooks.overLimit)
      case 'unloaded':
        return
      default:
        return this.#run && this.#onReport(this.#run, message)
    }
  }

  #onReport(run: Run, report: Report): void {
    if (report.type === 'return') run.end = report.from
    else run.next += report.type === 'results' ? report.count : 1
    this.#lines.flush(run.next)
    this.hooks.onReport(run.id, report)
    if (run.next >= run.end) this.#endRun(run)
    else if (report.type !== 'return') this.#restartClock(run)
  }

  #endRun(run: Run): void {
    clearTimeout(run.timer)
    this.#run = undefined
    this.idleSinceMs = performance.now()
    this.hooks.onRunEnded(run.id)
  }

  #verdictCause(): Blame['cause'] | undefined {
    return typeof this.#verdict === 'object' ? this.#verdict.blame.cause : undefined
  }

  /** Which input, if any, is to blame for the end of the process. */
  #blame(run: Run, how: string): Blame | undefined {
    if (this.#verdict === 'stopped') return undefined
    const known = this.#exitAnnounced || run.shard.careful || run.end - run.next === 1
    if (this.#verdict) return known ? this.#verdict.blame : undefined
    if (!this.#loaded || !known) return undefined
    return /heap out of memory/.test(this.process.stderrTail)
      ? { cause: 'memory', detail: this.hooks.overLimit ?? 'the JavaScript heap filled up' }
      : { cause: 'crash', detail: how }
  }

  #onExit(how: string): void {
    const run = this.#run
    this.#lines.flush()
    const lastWords = /^\w*Error\b.{0,300}/m.exec(this.process.stderrTail)?.[0]
    const reason = this.#loadFailure ?? `its worker ${how}${lastWords ? `: ${lastWords}` : ''}`
    this.hooks.onGone(this.#loaded || this.#verdict ? undefined : { reason, certain: this.#loadFailure !== undefined })
    if (!run) return
    const { shard } = run.shard
    const blame = this.#blame(run, how)
    if (blame) this.hooks.onReport(run.id, { type: 'failure', shard, index: run.next++, ...blame })
    const unexplained = !blame && this.#verdict !== 'stopped' && (this.#loaded || this.#verdict !== undefined)
    if (run.next < run.end)
      this.hooks.onReport(run.id, { type: 'return', shard, from: run.next, reason: unexplained ? 'crash' : 'stopped' })
    this.#endRun(run)
  }
}
