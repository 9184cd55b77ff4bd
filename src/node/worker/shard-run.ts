import { join } from 'node:path'
import { inspect, types } from 'node:util'
import { Worker } from 'node:worker_threads'
import { messageOf, SerializationError } from '../../protocol/errors.js'
import { MAX_SHARD_BYTES, SHARD_BUDGET_MS, SHARD_TARGET_MS } from '../../protocol/limits.js'
import type { Shard } from '../../protocol/messages/lease.js'
import {
  type Cell,
  cellBytes,
  encodeValue,
  fromCell,
  packCells,
  toCell,
  unpackCells
} from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import type { MemoryLimit } from './memory-limit.js'
import { type Pipe, Shared } from './pipe.js'
import { dropOwnFrames } from './stacks.js'

/** A shard whose results turn out large is cut short, so that they cannot pile up at the node. */
const MAX_RESULT_BYTES = 4 * MAX_SHARD_BYTES

let overrunThread: Worker | undefined

export interface LoadedFunction {
  fn: (input: unknown) => unknown
  refs: Refs
  memory: MemoryLimit | undefined
}

function asError(thrown: unknown): unknown {
  if (types.isNativeError(thrown) || thrown instanceof DOMException) return thrown
  if (thrown instanceof Error)
    return Object.assign(new Error(thrown.message), thrown, { name: thrown.name, stack: thrown.stack })
  return new Error(`The function threw ${inspect(thrown, { maxStringLength: 500 })}`, { cause: thrown })
}

/** Calls the function on each input of one shard, in order, and reports on every one of them. */
export class ShardRun {
  /** The input whose call is under way. */
  index: number
  #results: Cell[] = []
  #pendingBytes = 0
  #resultBytes = 0
  readonly #startedAtMs = performance.now()
  #flushedAtMs = this.#startedAtMs
  #lookedAtMs = this.#startedAtMs
  #flushTimer: NodeJS.Timeout | undefined
  #aborter: AbortController | undefined
  #aborted = false

  constructor(
    readonly shard: Shard,
    private readonly loaded: LoadedFunction,
    private readonly pipe: Pipe
  ) {
    this.index = shard.start
  }

  get signal(): AbortSignal {
    return (this.#aborter ??= new AbortController()).signal
  }

  /** The call has asked for its signal, so it may want a moment to clean up. */
  get watchesSignal(): boolean {
    return this.#aborter !== undefined
  }

  abort(reason: Error): void {
    this.#aborted = true
    this.#aborter?.abort(reason)
  }

  async run(): Promise<void> {
    const {
      shard,
      loaded: { fn, refs }
    } = this
    const inputs = unpackCells(shard.payload, shard.count)
    this.#shareWithOverrunThread()
    for (const input of inputs) {
      let stage: 'threw' | 'unencodable' = 'unencodable'
      this.#aborter = undefined
      try {
        const argument = fromCell(input, refs)
        stage = 'threw'
        let result = fn(argument)
        if (typeof (result as PromiseLike<unknown> | undefined)?.then === 'function') {
          if (this.#results.length > 0) this.#flushTimer ??= setTimeout(() => this.flush(), SHARD_TARGET_MS)
          result = await result
        }
        stage = 'unencodable'
        const encoding = toCell(result, refs)
        const cell = encoding instanceof Promise ? await encoding : encoding
        this.#results.push(cell)
        this.#pendingBytes += cellBytes(cell)
      } catch (error) {
        await this.#fail(stage, error)
      }
      this.index++
      if (this.#aborted || !this.#goOn()) break
    }
    this.flush()
  }

  flush(): void {
    clearTimeout(this.#flushTimer)
    this.#flushTimer = undefined
    const count = this.#results.length
    if (count === 0 || this.#aborted) return
    this.loaded.memory?.check()
    const nowMs = performance.now()
    const payload = packCells(this.#results)
    this.pipe.send({
      type: 'results',
      shard: this.shard.shard,
      start: this.index - count,
      count,
      elapsedMs: nowMs - this.#flushedAtMs,
      payload
    })
    this.#results = []
    this.#resultBytes += this.#pendingBytes
    this.#pendingBytes = 0
    this.#flushedAtMs = nowMs
  }

  #shareWithOverrunThread(): void {
    const { pipe, shard } = this
    if (shard.count > 1 && !overrunThread) {
      overrunThread = new Worker(join(import.meta.dirname, 'overrun-thread.js'), {
        workerData: pipe.memory,
        execArgv: [],
        env: {}
      })
      // Without it, shards are still handed back between calls.
      overrunThread.on('error', () => {}).unref()
    }
    pipe.locked(() => {
      pipe.doubles[Shared.shard] = shard.shard
      pipe.doubles[Shared.end] = shard.start + shard.count
      Atomics.store(pipe.words, Shared.notStarted, shard.count - 1)
      Atomics.add(pipe.words, Shared.serial, 1)
    })
    Atomics.notify(pipe.words, Shared.serial)
  }

  /** Takes the next input, unless it has been handed back or should be. */
  #goOn(): boolean {
    const nowMs = performance.now()
    if (this.loaded.memory && nowMs - this.#lookedAtMs >= 1) {
      this.#lookedAtMs = nowMs
      this.loaded.memory.collectIfHigh()
    }
    if (this.shard.careful || this.#pendingBytes >= MAX_SHARD_BYTES || nowMs - this.#flushedAtMs >= 2 * SHARD_TARGET_MS)
      this.flush()
    if (nowMs - this.#startedAtMs < SHARD_BUDGET_MS && this.#resultBytes < MAX_RESULT_BYTES)
      return Atomics.sub(this.pipe.words, Shared.notStarted, 1) > 0
    if (Atomics.exchange(this.pipe.words, Shared.notStarted, 0) > 0)
      this.pipe.send({ type: 'return', shard: this.shard.shard, from: this.index, reason: 'overrun' })
    return false
  }

  async #fail(cause: 'threw' | 'unencodable', thrown: unknown): Promise<void> {
    if (this.#aborted) return
    this.flush()
    const error =
      cause === 'threw'
        ? asError(thrown)
        : thrown instanceof Refusal
          ? thrown.toError('result')
          : new SerializationError(messageOf(thrown), { cause: thrown })
    dropOwnFrames(error)
    let payload: Uint8Array
    try {
      payload = await encodeValue(error, 'thrown', this.loaded.refs)
    } catch {
      // It is too large, or has a getter that throws.
      const { name, message, stack } = error as Error
      payload = await encodeValue(
        Object.assign(new Error(String(message).slice(0, 10_000)), { name, stack: stack?.slice(0, 20_000) }),
        'thrown'
      )
    }
    this.pipe.send({ type: 'failure', shard: this.shard.shard, index: this.index, cause, payload })
    this.#flushedAtMs = performance.now()
  }
}
