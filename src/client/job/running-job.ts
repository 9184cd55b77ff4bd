import { debugFor } from '../../base/debug.js'
import { JobCancelledError } from '../../protocol/errors.js'
import { READ_AHEAD_BYTES } from '../../protocol/limits.js'
import {
  type CallerPlan,
  type InputChunk,
  type JobEvent,
  type JobRequest,
  transferable
} from '../../protocol/messages/orders.js'
import { newId } from '../../protocol/queues/ids.js'
import { CellList } from '../../protocol/values/cell-list.js'
import { packCells, unpackCells } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { Checkpoint, type CheckpointPlan } from '../checkpoint/checkpoint.js'
import type { LogLine, StreamOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import { notify, Spinner } from '../terminal.js'
import { errorFor, errorOfJob, unreadableResult } from './failures.js'
import { InputReader, type Inputs, type Read } from './input-reader.js'
import { JobLogs, type Output } from './logs.js'
import { ResultBuffer, type ResultRange } from './result-buffer.js'
import { StrayNotices, strayTermsOf } from './strays.js'

const debug = debugFor('client')

const FEW_INPUTS = 32

/** The parts of a job that depend on its code. */
export interface Opening {
  /** Starts a job of this id, or adds a caller of this id to a pool. Returns the id of the job. */
  open(id: string, plan: CallerPlan, job: RunningJob): string
  onEnd?(job: RunningJob): void
  request: JobRequest
  refs: Refs | undefined
  checkpoint: CheckpointPlan | undefined
}

export interface JobParts extends Opening {
  /** Another opening, with what this input needs. Undefined if there is nothing to add. */
  widen?(input: unknown): Promise<Opening | undefined>
  inputs: Inputs<unknown>
  expectedTotal: number | undefined
  /** Each input is a list of arguments. */
  spread?: boolean
  options: StreamOptions
  isStream: boolean
  output?: Output
}

export function cancelledBy(signal: AbortSignal): JobCancelledError {
  return new JobCancelledError('the job was cancelled through its signal.', { cause: signal.reason })
}

export function throwIfCancelled(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw cancelledBy(signal)
}

interface ReadValues {
  values: unknown[]
  /** The cell after those cannot be read. */
  failure?: { cause: unknown }
}

/** From that cell on. Nothing runs after the loop, since V8 drops a compiled loop when it meets code that has not run. */
function readValues(cells: CellList, from: number, refs: Refs | undefined): ReadValues {
  const read: ReadValues = { values: [] }
  try {
    for (let at = from; at < cells.count; at++) read.values.push(cells.valueAt(at, refs))
  } catch (cause) {
    read.failure = { cause }
  }
  return read
}

/** A map or stream as the calling script sees it: it sends inputs to the owner, and turns what comes back into values. */
export class RunningJob {
  #id = newId()
  #jobId = ''
  /** Results come in input order, and an error comes in its turn, after the results before it. */
  readonly #ordered: boolean
  readonly #reader: InputReader
  readonly #results: ResultBuffer
  readonly #spinner: Spinner | undefined
  #checkpoint: Checkpoint | undefined
  readonly #strays: StrayNotices
  readonly #logs: JobLogs
  #pull: { count: number; bytes: number } | undefined
  /** An error is waiting for its turn, so there is no point in reading more inputs. */
  #doomed = false
  /** In a stream with no order, the error of the inputs' iterable comes after all results. */
  #lastWord: { error: unknown } | undefined
  #outcome: 'complete' | { error: unknown } | undefined
  #wake: (() => void) | undefined
  /** Set while a read that has started the job again waits to answer the new one. */
  #onFirstPull: (() => void) | undefined

  constructor(
    private readonly link: OwnerLink,
    private parts: JobParts
  ) {
    const { options } = parts
    throwIfCancelled(options.signal)
    this.#ordered = parts.isStream && options.ordered !== false
    this.#checkpoint = parts.checkpoint && new Checkpoint(parts.checkpoint)
    this.#strays = new StrayNotices(strayTermsOf(parts.request), parts.output?.onNotice)
    const { onLog } = options
    const whileRunning = onLog && ((line: LogLine): void => void (this.#outcome ?? onLog(line)))
    this.#logs = new JobLogs(whileRunning, this.#strays, error => this.#end({ error }), parts.output)
    this.#reader = new InputReader(parts.inputs, parts.refs, parts.spread ?? false, input => this.#widen(input))
    this.#results = new ResultBuffer(this.#ordered)
    if (options.spinner ?? process.stderr.isTTY)
      this.#spinner = new Spinner({
        done: 0,
        failed: 0,
        running: 0,
        total: parts.expectedTotal,
        nodes: 0,
        byNode: {}
      })
    options.signal?.addEventListener('abort', this.#onAbort)
    const { expectedTotal, checkpoint } = parts
    // Waiting to be asked would be a good part of a small map's time.
    const leads = !checkpoint && expectedTotal !== undefined && expectedTotal < FEW_INPUTS
    this.#open(leads)
    if (leads) this.#onEvent({ type: 'pull', count: FEW_INPUTS, bytes: READ_AHEAD_BYTES })
  }

  /** Undefined when all results have been taken. */
  async next(): Promise<ResultRange | undefined> {
    for (;;) {
      this.throwIfFailed()
      const range = this.#results.take()
      if (range?.fatal) throw range.fatal.error
      this.#answerPull()
      const isShown = range ? this.parts.isStream : this.#outcome !== undefined
      const reloading = isShown && this.link.reloadAfter(this.parts.request)
      if (reloading) await reloading
      if (range) return range
      if (this.#outcome && this.#lastWord) throw this.#lastWord.error
      if (this.#outcome) return undefined
      const letExit = this.link.hold()
      await new Promise<void>(resolve => (this.#wake = resolve))
      letExit()
    }
  }

  throwIfFailed(): void {
    if (typeof this.#outcome === 'object') throw this.#outcome.error
  }

  /** Stops whatever still runs. */
  close(): void {
    this.parts.options.signal?.removeEventListener('abort', this.#onAbort)
    if (!this.#outcome) this.#end({ error: new JobCancelledError('the job was closed.') })
  }

  fail(error: unknown): void {
    this.#end({ error })
  }

  /** With `leads`, the owner waits for the first inputs without asking for them. */
  #open(leads: boolean): void {
    const { expectedTotal, options } = this.parts
    this.link.subscribe(this.#id, {
      onEvent: event => this.#guarded(() => this.#onEvent(event)),
      onInterrupt: () => this.#end({ error: new JobCancelledError('the job was cancelled by Ctrl-C.') }),
      onFailure: error => this.#end({ error })
    })
    const wantsProgress = (this.#spinner ?? options.onProgress) !== undefined
    this.#jobId = this.parts.open(this.#id, { expectedTotal, leads, wantsProgress }, this)
  }

  /** Starts the job again, of which no input has been sent. Resolves once the new one asks for inputs. */
  async #widen(input: unknown): Promise<Refs | undefined> {
    const opening = await this.parts.widen?.(input)
    if (!opening || this.#outcome) return undefined
    this.link.unsubscribe(this.#id)
    this.link.post({ type: 'cancel', jobId: this.#jobId, callerId: this.#id })
    this.parts.onEnd?.(this)
    this.#checkpoint?.close()
    this.parts = { ...this.parts, ...opening }
    this.#checkpoint = opening.checkpoint && new Checkpoint(opening.checkpoint)
    this.#id = newId()
    await new Promise<void>(resolve => {
      this.#onFirstPull = resolve
      this.#open(false)
    })
    return opening.refs
  }

  readonly #onAbort = (): void => this.#end({ error: cancelledBy(this.parts.options.signal!) })

  #end(outcome: 'complete' | { error: unknown }): void {
    const wasRunning = !this.#outcome
    const hasFailed = typeof this.#outcome === 'object'
    if (!hasFailed) this.#outcome = outcome
    else if (outcome !== 'complete') debug('job %s has a second error: %s', this.#jobId, outcome.error)
    if (!wasRunning) return
    this.link.unsubscribe(this.#id)
    if (outcome !== 'complete') this.link.post({ type: 'cancel', jobId: this.#jobId, callerId: this.#id })
    this.parts.onEnd?.(this)
    this.#reader.close()
    this.#checkpoint?.close()
    this.#logs.clearBars()
    this.#spinner?.stop(outcome === 'complete')
    this.#strays.tell()
    this.#wake?.()
  }

  /** An error from one of the user's callbacks ends the job instead of the process. */
  #guarded(action: () => void): void {
    try {
      action()
    } catch (error) {
      this.#end({ error })
    }
  }

  #onEvent(event: JobEvent): void {
    switch (event.type) {
      case 'started':
        return this.#checkpoint?.begin(event.environment, event.formerEnvironment)
      case 'pull':
        return this.#onPull(event)
      case 'results':
        this.#checkpoint?.record(event.start, event.count, event.payload)
        return this.#onResults(event.start, CellList.of(event.payload, event.count), event.node)
      case 'failed':
        this.#checkpoint?.forget(event.failure.index)
        return this.#onFailed(event.failure.index, errorFor(event, this.parts.options, this.#strays, this.parts.refs))
      case 'log':
        return this.#onLog(event)
      case 'progress':
        if (this.#spinner) this.#spinner.progress = event.progress
        return this.parts.options.onProgress?.(event.progress)
      case 'notice':
        return event.isProgress && this.#spinner ? undefined : (this.parts.output?.onNotice ?? notify)(event.text)
      case 'complete':
        return this.#end('complete')
      case 'error':
        return this.#end({ error: errorOfJob(event, this.parts.refs) })
      case 'committing':
      case 'idle':
      case 'answer':
    }
  }

  #add(range: ResultRange): void {
    this.#results.add(range)
    this.#wake?.()
  }

  #onResults(start: number, cells: CellList, node?: string): void {
    const { count } = cells
    for (let from = 0; from < count;) {
      const { values, failure } = readValues(cells, from, this.parts.refs)
      const to = from + values.length
      if (to > from) this.#add({ start: start + from, values, bytes: cells.bytesOf(from, to) })
      if (failure) this.#onFailed(start + to, unreadableResult(failure.cause, start + to, node))
      from = to + 1
    }
  }

  #onFailed(index: number, error: unknown, mayBeReturned = true): void {
    if (mayBeReturned && this.parts.options.returnExceptions)
      return this.#add({ start: index, values: [error], bytes: 1024 })
    this.#doomed = true
    this.#add({ start: index, values: [undefined], bytes: 0, fatal: { error } })
  }

  #onLog(event: Extract<JobEvent, { type: 'log' }>): void {
    const onRead = (): void =>
      this.link.post({ type: 'logs-read', jobId: this.#jobId, callerId: this.#id, weight: event.weight })
    this.#logs.deliver(event, onRead)
  }

  #onPull(pull: { count: number; bytes: number }): void {
    const resumeRead = this.#onFirstPull
    this.#onFirstPull = undefined
    if (resumeRead) return resumeRead()
    this.#pull = pull
    this.#answerPull()
  }

  #answerPull(): void {
    const pull = this.#pull
    if (!pull || this.#doomed || this.#outcome || this.#results.isFull(pull.count)) return
    this.#pull = undefined
    this.#reader.read(pull.count, pull.bytes).then(
      read => this.#outcome ?? this.#guarded(() => this.#onRead(read)),
      (error: unknown) => this.#end({ error })
    )
  }

  #onRead({ start, cells, ended, refusal, failure }: Read): void {
    if (failure && !this.parts.isStream) return this.#end(failure)
    if (refusal) cells.addCell(undefined)
    const { count } = cells
    const { payload, settled } = this.#withoutKnown(start, cells.take(), count, refusal ? count - 1 : count)
    if (refusal) {
      settled.push(count - 1)
      this.#onFailed(refusal.inputIndex!, refusal)
    }
    if (failure && this.#ordered) this.#onFailed(this.#reader.index, failure.error, false)
    else if (failure) this.#lastWord = failure
    // Without an order, the first error ends the job, so the inputs before it need not start.
    if (this.#doomed && !this.#ordered) return
    const spread = this.parts.spread ?? false
    this.link.sendInputs(this.#jobId, this.#id, {
      payload,
      count,
      start,
      spread,
      settled,
      failed: refusal ? 1 : 0,
      ended
    })
  }

  /** Takes the results that the checkpoint has for the first `encoded` of these inputs, and empties their cells. */
  #withoutKnown(
    start: number,
    payload: Uint8Array,
    count: number,
    encoded: number
  ): Pick<InputChunk, 'payload' | 'settled'> {
    if (!this.#checkpoint) return { payload, settled: [] }
    const cells = unpackCells(payload, count)
    const known = this.#checkpoint.match(start, cells.slice(0, encoded))
    if (known.length === 0) return { payload, settled: [] }
    const results = CellList.of(packCells(known.map(([, result]) => result)), known.length)
    for (const [place, [at]] of known.entries()) {
      cells[at] = undefined
      this.#onResults(start + at, results.slice(place, place + 1))
    }
    return { payload: transferable(packCells(cells)), settled: known.map(([at]) => at) }
  }
}
