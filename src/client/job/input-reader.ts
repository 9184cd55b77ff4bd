import { setImmediate as nextTurn } from 'node:timers/promises'
import { inspect } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { type BurlaError, ConfigurationError } from '../../protocol/errors.js'
import { CellWriter } from '../../protocol/values/cell-writer.js'
import { type Cell, toCell } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { unsendableInput } from './failures.js'

const debug = debugFor('client')

export type Inputs<T> = Iterable<T> | AsyncIterable<T>

/** A slow generator must not keep the inputs that it has already given from starting. */
const READ_BUDGET_MS = 20

export function checkInputs(inputs: unknown): void {
  const source = inputs as Partial<Iterable<unknown> & AsyncIterable<unknown>> | null | undefined
  if (typeof source?.[Symbol.iterator] === 'function' || typeof source?.[Symbol.asyncIterator] === 'function') return
  const hint = inputs instanceof Promise ? ' Is an await missing?' : ''
  throw new ConfigurationError(
    `The inputs must be an array or another iterable; got ${inspect(inputs, { depth: 0 })}.${hint}`
  )
}

export function knownLength(inputs: Inputs<unknown>): number | undefined {
  if (inputs instanceof Set || inputs instanceof Map) return inputs.size
  return Array.isArray(inputs) || ArrayBuffer.isView(inputs) ? (inputs as unknown as unknown[]).length : undefined
}

/** The inputs, if they can be looked at without being used up. */
export function existing(inputs: Inputs<unknown>): unknown {
  return knownLength(inputs) === undefined ? undefined : inputs
}

function notArguments(input: unknown, inputIndex: number): BurlaError {
  const message = `starmap needs an array of arguments for each call; inputs[${inputIndex}] is ${inspect(input, { depth: 0 })}.`
  return Object.assign(new ConfigurationError(message), { inputIndex })
}

/** One call's arguments as one input. A single argument travels bare, which for a number or a short string is quicker. */
export function encodeArguments(
  args: unknown[],
  refs: Refs | undefined,
  index = 0
): { cell: Cell; spread: boolean } | Promise<{ cell: Cell; spread: boolean }> {
  const spread = args.length !== 1
  const refuse = (error: unknown): never => {
    throw unsendableInput(error, spread ? 'arguments' : 'arguments[0]', index)
  }
  try {
    const cell = toCell(spread ? args : args[0], refs)
    return cell instanceof Promise ? cell.then(read => ({ cell: read, spread }), refuse) : { cell, spread }
  } catch (error) {
    return refuse(error)
  }
}

/** Gives a job what this input needs. Resolves to its new refs, or to undefined if there is nothing to add. */
export type Widen = (input: unknown) => Promise<Refs | undefined>

export interface Read {
  start: number
  cells: CellWriter
  ended: boolean
  /** The input after these cannot be encoded. */
  refusal?: BurlaError
  /** The iterable threw where that input would have been. */
  failure?: { error: unknown }
}

/** Reads the user's iterable on demand. Each input is encoded as it comes, so a generator may reuse its objects. */
export class InputReader {
  /** How many inputs have been read. */
  index = 0
  readonly #iterator: Iterator<unknown> | AsyncIterator<unknown>
  readonly #isAsync: boolean
  #pending: Promise<IteratorResult<unknown>> | undefined
  #finished = false

  constructor(
    inputs: Inputs<unknown>,
    private refs: Refs | undefined,
    /** Each input must be a list of arguments. */
    private readonly spread: boolean,
    private readonly widen?: Widen
  ) {
    this.#isAsync = typeof inputs === 'object' && Symbol.asyncIterator in inputs
    this.#iterator = this.#isAsync
      ? (inputs as AsyncIterable<unknown>)[Symbol.asyncIterator]()
      : (inputs as Iterable<unknown>)[Symbol.iterator]()
  }

  /** Waits for the first input, and after that takes only what is ready. The limits count what `cells` has already. */
  async read(maxCount: number, maxBytes: number, cells = new CellWriter({ expectedBytes: maxBytes })): Promise<Read> {
    const outcome: Pick<Read, 'refusal' | 'failure'> = {}
    const start = this.index
    const deadlineMs = performance.now() + READ_BUDGET_MS
    const stall = { reached: false, wake: (): void => {} }
    while (!this.#finished && !outcome.refusal) {
      let next: IteratorResult<unknown> | undefined
      try {
        next = this.#isAsync
          ? await this.#nextUnlessStalled(this.index - start, stall)
          : (this.#iterator.next() as IteratorResult<unknown>)
      } catch (error) {
        outcome.failure = { error }
        this.#finished = true
      }
      if (next?.done) this.#finished = true
      if (!next || this.#finished) break
      try {
        if (this.spread && !Array.isArray(next.value)) {
          outcome.refusal = notArguments(next.value, this.index++)
          break
        }
        const encoding = this.index === 0 ? this.#addFirst(cells, next.value) : cells.add(next.value, this.refs)
        if (encoding) await encoding
      } catch (error) {
        outcome.refusal = unsendableInput(error, `inputs[${this.index}]`, this.index)
      }
      this.index++
      if (cells.count >= maxCount || cells.bytes >= maxBytes) break
      const taken = this.index - start
      if ((taken < 64 || taken % 64 === 0) && performance.now() > deadlineMs) break
    }
    return { ...outcome, start, cells, ended: this.#finished }
  }

  /** Lets a generator run its `finally`. An async one that is waiting does so when it wakes. */
  close(): void {
    if (this.#finished) return
    this.#finished = true
    this.#pending?.catch(debug.swallow('input %d failed to come after its job had ended', this.index))
    // The job already has its outcome, which an error from here must not replace.
    new Promise(resolve => resolve(this.#iterator.return?.())).catch(
      debug.swallow('cannot close the iterator of the inputs')
    )
  }

  /** A generator's inputs cannot be looked at ahead, but until the first is sent, its job can start again. */
  #addFirst(cells: CellWriter, input: unknown): Promise<void> | void {
    try {
      return cells.add(input, this.refs)
    } catch (error) {
      if (!(error instanceof Refusal) || !this.widen) throw error
      return this.widen(input).then(refs => {
        this.refs = refs ?? this.refs
        return cells.add(input, this.refs)
      })
    }
  }

  /** Undefined if we hold inputs already and the iterable has let the event loop turn without giving another. */
  #nextUnlessStalled(
    held: number,
    stall: { reached: boolean; wake(): void }
  ): Promise<IteratorResult<unknown> | undefined> {
    if (held === 1) {
      void nextTurn().then(() => {
        stall.reached = true
        stall.wake()
      })
    }
    if (stall.reached) return Promise.resolve(undefined)
    const pending = (this.#pending ??= Promise.resolve(this.#iterator.next()))
    return new Promise((resolve, reject) => {
      stall.wake = (): void => resolve(undefined)
      pending.then(next => {
        if (!stall.reached) this.#pending = undefined
        resolve(next)
      }, reject)
    })
  }
}
