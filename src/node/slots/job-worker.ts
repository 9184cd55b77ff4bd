import { debugFor } from '../../base/debug.js'
import { freeBuffer } from '../../base/free-buffer.js'
import { messageOf, ProtocolError } from '../../protocol/errors.js'
import { TIMING } from '../../protocol/limits.js'
import type { Log, Report, Shard } from '../../protocol/messages/lease.js'
import type { AbortReason, Load } from '../../protocol/messages/worker.js'
import { readPieces } from '../../protocol/printed.js'
import type { WorkerVolumes } from '../../volumes/views/worker-volumes.js'
import type { WorkerHandle, WorkerMessage } from '../runtime/worker-handle.js'
import { type Blame, reportsAfterDeath, reportsOn, type Unreported } from './blame.js'
import { Lines } from './lines.js'

const debug = debugFor('node')

export interface StartFailure {
  reason: string
  /** Another worker would fail in the same way. */
  certain: boolean
  thrown?: Uint8Array
}

export interface JobWorkerHooks {
  timeoutMs: number | undefined
  /** Time spent waiting for a package is not a call's. */
  fetchedAtMs?: () => number
  maxCalls: number
  hasLostFolder(): boolean
  /** Words for having gone over `funcRam`, if the job has it. */
  overLimit: string | undefined
  onReport(run: number, report: Report): void
  onLog(log: Log): void
  onRunEnded(run: number): void
  /** Comes before the reports on its last runs. `failure` says why, if it ended before it could run anything. */
  onGone(failure: StartFailure | undefined): void
  onLoaded(): void
  onWaiting(isWaiting: boolean): void
  onWantsShared(): void
  /** Given if the job uses volumes, or a copy of the script's folder. */
  volumes: WorkerVolumes | undefined
  /** Called when its function first starts a job. */
  nest(): { handle(payload: Uint8Array): void; close(): void }
}

interface Run extends Unreported {
  id: number
  timer?: NodeJS.Timeout
  /** How many questions of its call about volumes we have yet to answer. */
  heldUp: number
  /** Asked for while the call of input `index` was running. */
  cancel?: { reason: AbortReason; index: number }
}

const GATHERING_GRACE_MS = 1000
const MAX_TIMER_MS = 2 ** 31 - 1

/** A worker with a job loaded. Whatever happens to it, every input of its shards gets a report. */
export class JobWorker {
  idleSinceMs = performance.now()
  isLoaded = false
  hasWorked = false
  readonly #lines: Lines
  /** By shard. */
  readonly #runs = new Map<number, Run>()
  readonly #load: Pick<Load, 'jobId' | 'concurrent' | 'batch' | 'isClass'>
  #callsLeft: number
  #loadFailure: StartFailure | undefined
  /** Why we are ending the worker, and what that means for the call that it is in. */
  #verdict: Blame | 'stopped' | undefined
  #culprit: number | undefined
  #killTimer: NodeJS.Timeout | undefined
  #paused = false
  #nested: ReturnType<JobWorkerHooks['nest']> | undefined
  #fault: string | undefined

  constructor(
    readonly handle: WorkerHandle,
    load: Load,
    private readonly hooks: JobWorkerHooks
  ) {
    this.#load = { jobId: load.jobId, concurrent: load.concurrent, batch: load.batch, isClass: load.isClass }
    this.#callsLeft = hooks.maxCalls
    this.#lines = new Lines({ concurrent: load.concurrent, detached: load.detached }, log => hooks.onLog(log))
    handle.listener = {
      onMessage: message => this.#onMessage(message),
      onExit: how => this.#onExit(this.#fault ?? how)
    }
    handle.send({ ...load, timeoutMs: hooks.timeoutMs })
  }

  get hasRuns(): boolean {
    return this.#runs.size > 0
  }

  /** Such a worker serves no other job, so that those which it started end with it. */
  get hasNested(): boolean {
    return this.#nested !== undefined
  }

  get takesMore(): boolean {
    return this.#callsLeft > 0 && !this.#verdict && !this.hooks.hasLostFolder()
  }

  run(id: number, shard: Shard): void {
    const count = this.#load.batch ? shard.count : Math.min(shard.count, this.#callsLeft)
    const reportsEachCall = shard.careful || this.hooks.timeoutMs !== undefined
    const run = { id, shard, next: shard.start, end: shard.start + count, reportsEachCall, heldUp: 0 }
    this.#callsLeft -= this.#load.batch ? 1 : count
    this.#runs.set(shard.shard, run)
    if (this.isLoaded) this.#begin(run)
    if (count < shard.count)
      this.hooks.onReport(id, { type: 'return', shard: shard.shard, from: run.end, reason: 'recalled' })
  }

  withdraw(id: number): void {
    const run = [...this.#runs.values()].find(candidate => candidate.id === id)
    if (!run || this.#verdict) return
    if (this.isLoaded) this.#cancel(run, 'cancelled', TIMING.withdrawGraceMs)
    else this.#endRun(run, reportsOn(run, undefined, false))
  }

  /** Ends the worker, after a moment for its calls to react to their signals, or longer for an idle one's `exit`. */
  stop(verdict: Blame | 'stopped' = 'stopped'): void {
    if (this.#verdict) return
    this.#verdict = verdict
    if (this.hasRuns) this.hooks.volumes?.fence()
    // A class may have finished `enter` although we have not yet heard so, and is then owed its `exit`.
    if (!this.#load.isClass && !(this.isLoaded && this.hasRuns)) return this.handle.kill()
    this.handle.send({ type: 'abort', reason: verdict === 'stopped' ? 'cancelled' : 'timeout' })
    this.#killTimer = setTimeout(() => this.handle.kill(), this.hasRuns ? TIMING.abortGraceMs : TIMING.exitGraceMs)
  }

  /** Ends the worker now. With `detail`, it has run out of memory. */
  kill(detail?: string): void {
    this.#verdict ??= detail === undefined ? 'stopped' : { cause: 'memory', detail }
    this.handle.kill()
  }

  setPaused(paused: boolean): void {
    this.#paused = paused
    this.handle.setPaused(paused)
    // Time spent waiting for us to read its output is not the call's.
    if (!paused) for (const run of this.#runs.values()) if (run.timer) this.#timeAgain(run)
  }

  #begin(run: Run): void {
    this.handle.send({ ...run.shard, take: run.end - run.next })
    this.#timeCall(run)
  }

  /**
   * While a worker reports after every call, the time since the last report is that of the current call. While it
   * gathers, it names a slow call well within the limit, and the timer only catches a worker that fails to.
   */
  #timeCall(run: Run, spentMs = 0): void {
    const { timeoutMs } = this.hooks
    if (timeoutMs === undefined || run.cancel) return
    const graceMs = run.reportsEachCall ? 0 : GATHERING_GRACE_MS
    this.#setTimer(run, Math.max(0, timeoutMs + graceMs - spentMs), () => this.#onTimeout(run))
  }

  #timeAgain(run: Run): void {
    if (run.cancel) run.timer?.refresh()
    else this.#timeCall(run)
  }

  #setTimer(run: Run, ms: number, expire: () => void): void {
    clearTimeout(run.timer)
    run.timer = setTimeout(() => this.#paused || this.#verdict || expire(), Math.min(ms, MAX_TIMER_MS))
  }

  #onTimeout(run: Run): void {
    if (run.heldUp > 0) return
    const { fetchedAtMs, timeoutMs = 0 } = this.hooks
    const hasWaited = fetchedAtMs !== undefined && performance.now() - fetchedAtMs() < timeoutMs
    if (hasWaited) run.timer?.refresh()
    else if (this.#load.concurrent) this.#cancel(run, 'timeout', TIMING.abortGraceMs)
    else this.stop({ cause: 'timeout' })
  }

  /** Ends one shard and spares the others. A worker that does not answer is blocked, by this call or by another. */
  #cancel(run: Run, reason: AbortReason, graceMs: number): void {
    if (run.cancel) return
    run.cancel = { reason, index: run.next }
    this.handle.send({ type: 'cancel', shard: run.shard.shard, reason, graceMs })
    this.#setTimer(run, graceMs + 2 * TIMING.abortGraceMs, () => {
      this.#verdict = reason === 'timeout' ? { cause: 'timeout' } : 'stopped'
      this.handle.kill()
    })
  }

  #onMessage(message: WorkerMessage): void {
    if (message.type === 'output') {
      const only = this.#runs.size === 1 && !this.#load.concurrent ? [...this.#runs.values()][0] : undefined
      return this.#lines.push(
        message.stream,
        message.index ?? (this.isLoaded ? only?.next : undefined),
        message.payload,
        message.index === undefined
      )
    }
    if (message.type === 'printed') return this.#onPrinted(message.payload)
    if (message.type === 'nested') return this.#onNested(message.payload)
    if (message.type === 'volume') return this.#onVolume(message.payload)
    if (message.type === 'waiting') return this.hooks.onWaiting(message.on)
    if (message.type === 'wants-shared') return this.hooks.onWantsShared()
    if (message.type === 'strays') return this.#onStrays(message)
    // Reports that were on their way still count, so that the blame falls on the call that was running.
    if (this.#verdict && (this.#verdict === 'stopped' || this.#verdict.cause !== 'memory')) return
    switch (message.type) {
      case 'loaded':
        this.isLoaded = true
        this.#lines.flush()
        for (const run of this.#runs.values()) this.#begin(run)
        return this.hooks.onLoaded()
      case 'load-failed':
        this.#loadFailure = { reason: message.reason, certain: true, thrown: message.payload }
        return this.handle.kill()
      case 'exiting':
        if (this.#runs.has(message.shard)) this.#culprit = message.shard
        return
      case 'gathering':
      case 'running':
        return this.#onPace(message)
      case 'over-memory':
        return this.kill(this.hooks.overLimit)
      case 'unloaded':
        return
      default: {
        const run = this.#runs.get(message.shard)
        if (run)
          return message.type === 'cancelled'
            ? this.#onCancelled(run, message.settled)
            : this.#onReport(run, this.hooks.volumes?.withChanges(message) ?? message)
      }
    }
  }

  #onPace(message: Extract<WorkerMessage, { type: 'gathering' | 'running' }>): void {
    const run = this.#runs.get(message.shard)
    if (!run) return
    run.reportsEachCall = message.type === 'running'
    this.#timeCall(run, message.type === 'running' ? message.forMs : 0)
  }

  #onPrinted(payload: Uint8Array): void {
    try {
      readPieces(payload, (stream, index, bytes) => this.#lines.push(stream, index, bytes, false))
    } catch (error) {
      this.#fault = `sent what its node cannot read (${messageOf(error)})`
      this.handle.kill()
    }
  }

  #onNested(payload: Uint8Array): void {
    try {
      this.#nested ??= this.hooks.nest()
      this.#nested.handle(payload)
    } catch (error) {
      this.#fault = `started a job that its node cannot take (${messageOf(error)})`
      this.handle.kill()
    }
  }

  #onVolume(payload: Uint8Array): void {
    try {
      if (!this.hooks.volumes) throw new ProtocolError('its job has no volumes')
      this.hooks.volumes.handle(payload, {
        send: answer => this.handle.send({ type: 'volume', payload: answer }),
        onHeldUp: (shard, isHeldUp) => {
          const run = this.#runs.get(shard)
          if (!run) return
          run.heldUp += isHeldUp ? 1 : -1
          if (run.heldUp === 0 && !run.cancel) run.timer?.refresh()
        },
        decline: reason => {
          this.#loadFailure = { reason, certain: true }
          this.kill()
        }
      })
    } catch (error) {
      this.#fault = `asked what its node cannot answer (${messageOf(error)})`
      this.handle.kill()
    }
  }

  #onStrays({ shard, payload }: Extract<WorkerMessage, { type: 'strays' }>): void {
    const index = shard === undefined ? undefined : this.#runs.get(shard)?.next
    this.hooks.onLog({ type: 'log', index, stream: 'stderr', isStrays: true, payload })
  }

  /** A notice of ours, as if the shard's call had printed it. */
  notify(shard: number | undefined, text: string): void {
    const index = shard === undefined ? undefined : this.#runs.get(shard)?.next
    this.hooks.onLog({ type: 'log', index, stream: 'stderr', payload: Buffer.from(`burla-node: ${text}\n`) })
  }

  #onCancelled(run: Run, settled: boolean): void {
    // The call is still running in there, so the worker is replaced once its other calls have finished.
    if (!settled) this.#callsLeft = -Infinity
    const timedOut = run.cancel?.reason === 'timeout' && run.cancel.index === run.next
    this.#endRun(run, reportsOn(run, timedOut ? { cause: 'timeout' } : undefined, this.#load.batch ?? false))
  }

  #onReport(run: Run, report: Report): void {
    const from = run.next
    if (report.type === 'return') {
      this.#callsLeft += run.end - report.from
      run.end = report.from
    } else {
      run.next += report.type === 'results' ? report.count : 1
      this.#timeCall(run)
    }
    this.#lines.flush(from, run.next)
    // A worker reports only on a shard that it has read to its end, so no write of it is under way.
    if (run.next >= run.end) freeBuffer(run.shard.payload)
    if (run.next >= run.end) this.#endRun(run, [report])
    else this.hooks.onReport(run.id, report)
  }

  #endRun(run: Run, reports: Report[]): void {
    clearTimeout(run.timer)
    this.#runs.delete(run.shard.shard)
    this.hooks.volumes?.onShardEnded(run.shard.shard)
    this.idleSinceMs = performance.now()
    this.hasWorked ||= this.isLoaded
    this.#lines.flush(run.next, run.end)
    for (const report of reports) this.hooks.onReport(run.id, report)
    this.hooks.onRunEnded(run.id)
  }

  #blame(how: string): Blame | undefined {
    if (this.#verdict) return this.#verdict === 'stopped' ? undefined : this.#verdict
    if (this.handle.wasOutOfMemory)
      return { cause: 'memory', detail: this.hooks.overLimit ?? 'it used all that the node offers' }
    if (!this.isLoaded) return undefined
    return /heap out of memory/.test(this.handle.stderrTail)
      ? { cause: 'memory', detail: this.hooks.overLimit ?? 'the JavaScript heap filled up' }
      : { cause: 'crash', detail: how }
  }

  #startFailure(how: string, blame: Blame | undefined): StartFailure | undefined {
    if (this.#loadFailure) return this.#loadFailure
    if (this.hasWorked || this.#verdict === 'stopped' || (this.hasRuns && blame)) return undefined
    if (blame?.cause === 'memory')
      return { reason: `its worker ran out of memory while loading: ${blame.detail}`, certain: true }
    const lastWords = /^\w*Error\b.{0,300}/m.exec(this.handle.stderrTail)?.[0]
    return { reason: `its worker ${how}${lastWords ? `: ${lastWords}` : ''}`, certain: false }
  }

  #onExit(how: string): void {
    // The owner hears how a worker ended only if one input is to blame.
    if (!this.#verdict) debug('job %s: a worker %s', this.#load.jobId, how)
    // Its time limit may have run out while we asked after the engine.
    if (this.handle.wasInterrupted) this.#verdict = 'stopped'
    clearTimeout(this.#killTimer)
    this.#nested?.close()
    if (this.#nested) this.hooks.onWaiting(false)
    this.#lines.flush()
    const death = { blame: this.#blame(how), culprit: this.#culprit, batch: this.#load.batch ?? false }
    const failure = this.#startFailure(how, death.blame)
    this.#verdict ??= 'stopped'
    this.hooks.onGone(failure)
    const runs = [...this.#runs.values()]
    for (const run of runs) this.#endRun(run, reportsAfterDeath(run, runs, death))
  }
}
