import { BurlaError, WorkerStartError } from '../../protocol/errors.js'
import { MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import type { BridgeEvent } from '../../protocol/messages/bridge.js'
import type { Log } from '../../protocol/messages/lease.js'
import { isRedraw } from '../../protocol/redraws.js'
import { toJson } from '../../protocol/values/json.js'
import { Bars } from '../job/bars.js'
import type { Output } from '../job/logs.js'

const FIRST_PULL = 64
const RESULTS_AHEAD = 8

/** An error as Python gets it. One that a Python function raised has its `pickle` and its traceback. */
export function describeError(error: unknown): object {
  const { name, message, stack, pickle, inputIndex, node, cause } = error as BurlaError & { pickle?: unknown }
  const isOurs = error instanceof BurlaError
  const thrown = error instanceof WorkerStartError && cause instanceof Error ? describeError(cause) : undefined
  return { name, message, isOurs, pickle, inputIndex, node, traceback: isOurs ? undefined : stack, cause: thrown }
}

/** A pickle is bytes, and what needs none stands for itself. Anything else is from a JavaScript function. */
export function forPython(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Uint8Array)
    return typeof value === 'bigint' ? { json: `${value}` } : value
  return value instanceof Error ? { error: describeError(value) } : { json: toJson(value) }
}

/** One order of Python's, from its start to its last event. */
export class Conversation {
  readonly #cancelled = new AbortController()
  readonly signal: AbortSignal = this.#cancelled.signal
  /** What to do at each `ack`, in order. */
  readonly #unacked: (() => void)[] = []
  readonly #results: Promise<void>[] = []
  #onInputs: ((chunk: { values: unknown[]; ended: boolean }) => void) | undefined
  readonly #bars = new Bars({
    onRows: (stream, rows) => this.send({ type: 'bars', stream, rows }),
    onLine: ({ stream, text }) => this.send({ type: 'bar-line', stream, text })
  })

  readonly output: Output = {
    onLog: (log, onRead) => this.#sendLog(log, onRead),
    onNotice: text => this.send({ type: 'notice', text })
  }

  constructor(readonly send: (event: BridgeEvent) => void) {}

  onAck(): void {
    this.#unacked.shift()?.()
  }

  onInputs(chunk: { values: unknown[]; ended: boolean }): void {
    this.#onInputs?.(chunk)
  }

  cancel(): void {
    this.#cancelled.abort()
    this.#bars.clear()
    for (const resume of this.#unacked.splice(0)) resume()
    this.onInputs({ values: [], ended: true })
  }

  /** The next chunk is on its way while this one is read. */
  async *inputs(): AsyncGenerator<unknown, void, undefined> {
    const pull = (count: number): Promise<{ values: unknown[]; ended: boolean }> =>
      new Promise(resolve => {
        this.#onInputs = resolve
        this.send({ type: 'pull', count: Math.min(MAX_SHARD_INPUTS, count) })
      })
    for (let [next, read] = [pull(FIRST_PULL), 0]; ;) {
      const { values, ended } = await next
      // Half of the inputs must not pass for all.
      this.signal.throwIfAborted()
      if (!ended) next = pull(FIRST_PULL + (read += values.length))
      for (const value of values) yield value
      if (ended) return
    }
  }

  /** Resolves when Python is not too far behind. */
  async sendResults(start: number, values: unknown[]): Promise<void> {
    this.signal.throwIfAborted()
    this.#results.push(new Promise(resolve => this.#unacked.push(resolve)))
    this.send({ type: 'results', start, values: values.map(forPython) })
    if (this.#results.length > RESULTS_AHEAD) await this.#results.shift()
  }

  /** Resolves when Python has printed it. */
  print(log: Omit<Log, 'type'>): Promise<void> {
    return new Promise(resolve => this.#sendLog(log, resolve))
  }

  /** Once no call is running. */
  clearBars(): void {
    this.#bars.clear()
  }

  #sendLog({ index, stream, payload }: Omit<Log, 'type'>, onRead: () => void): void {
    if (this.signal.aborted) return onRead()
    if (isRedraw(payload)) {
      // Python is not told which node a line is from.
      this.#bars.take({ index, stream, payload }, '')
      return onRead()
    }
    this.#unacked.push(onRead)
    this.send({ type: 'log', index, stream, bytes: payload })
  }
}
