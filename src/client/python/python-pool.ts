// The pool of a Python function, class or executor. Python captures its code, and says when that has changed.
import { debugFor } from '../../base/debug.js'
import { MAX_SHARD_BYTES } from '../../protocol/limits.js'
import type { BridgeOrderOf, PythonCode } from '../../protocol/messages/bridge.js'
import { checkPoolOptions } from '../options/checks.js'
import type { PoolOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import type { Code } from '../pools/code.js'
import { Pool } from '../pools/pool.js'
import { Spawner } from '../pools/spawner.js'
import { type Conversation, forPython } from './conversation.js'
import { optionsOf, requestOf } from './request.js'
import { SendWindow } from './send-window.js'

const debug = debugFor('client')

/** Machines come and go while an executor works through its backlog. */
const RECOUNT_MS = 2000

export class PythonPool {
  readonly pool: Pool
  readonly spawner: Spawner
  readonly #options: PoolOptions
  readonly #kind: 'function' | 'class'
  #code: Code
  /** Given for an executor. */
  readonly #window: SendWindow | undefined
  readonly #underWay = new Set<number>()
  /** Those whose callers have gone. Invariant: each is in `#underWay`. */
  readonly #abandoned = new Set<number>()
  #countedAtMs = -Infinity
  /** Outcomes that go to Python together, once the event loop turns. */
  #settled: { indices: number[]; values: unknown[] } = { indices: [], values: [] }
  #settledBytes = 0
  /** By hash: the pieces of each value that calls share. It is lent once its last piece has come. */
  readonly #arriving = new Map<string, Uint8Array[]>()
  readonly #lent = new Set<string>()

  /** It lasts until `talk` is cancelled. */
  constructor(
    private readonly link: OwnerLink,
    order: BridgeOrderOf<'pool'>,
    readonly talk: Conversation
  ) {
    this.#options = { ...checkPoolOptions(optionsOf(order)), signal: talk.signal }
    this.#kind = order.isClass ? 'class' : 'function'
    this.#window = order.isPaced ? new SendWindow() : undefined
    this.#code = this.#codeOf(order)
    const latest = (): Code => this.#code
    const source = { name: order.name ?? '', forCalls: latest, ahead: latest, afresh: latest }
    this.pool = new Pool(link, source, this.#options, talk.output)
    this.spawner = new Spawner(this.pool)
    if (this.#window) {
      const timer = setInterval(() => this.#window?.hasBacklog && void this.#countSlots(), RECOUNT_MS).unref()
      talk.signal.addEventListener('abort', () => clearInterval(timer))
      void this.#countSlots()
    }
    talk.signal.addEventListener('abort', () => this.unlend([...this.#lent]))
  }

  /** Later calls go to new workers. */
  recode(code: PythonCode): void {
    this.#code = this.#codeOf(code)
    this.#window?.onNewCode()
    if (this.#window) this.#report()
  }

  call({ method, indices, values, hasBacklog }: BridgeOrderOf<'calls'>): void {
    const startedAtMs = performance.now()
    this.#window?.onSent(values.length, hasBacklog)
    if (this.#window && startedAtMs - this.#countedAtMs > RECOUNT_MS) void this.#countSlots()
    for (const [at, index] of indices.entries()) {
      this.#underWay.add(index)
      const settle = (outcome: unknown): void => this.#onSettled(index, outcome, startedAtMs)
      this.pool.call(method, [values[at]], index).then(settle, settle)
    }
  }

  abandon(indices: number[]): void {
    for (const index of indices) if (this.#underWay.has(index)) this.#abandoned.add(index)
    this.#withdrawIfUnwanted()
  }

  lend({ hash, piece, isLast }: BridgeOrderOf<'lend'>): void {
    const pieces = [...(this.#arriving.get(hash) ?? []), piece]
    this.#arriving.set(hash, pieces)
    if (!isLast) return
    this.#arriving.delete(hash)
    this.#lent.add(hash)
    const own = pieces.map(bytes => new Uint8Array(bytes))
    const order = { type: 'lend', target: this.#code.request.target, hash, pieces: own } as const
    this.link.post(
      order,
      own.map(({ buffer }) => buffer)
    )
  }

  unlend(hashes: string[]): void {
    for (const hash of hashes) if (this.#lent.delete(hash)) this.link.post({ type: 'unlend', hash })
  }

  async slots(): Promise<number> {
    const { target, terms } = this.#code.request
    const { maxContainers = Infinity } = this.#options
    const workers = await this.link.countSlots(target, terms.needs, this.talk.signal)
    return Math.min(workers, maxContainers)
  }

  #codeOf(code: PythonCode): Code {
    const request = requestOf(this.link, code, this.#options, false)
    const spec = { ...request.terms.spec, pool: this.#kind }
    return {
      refs: undefined,
      request: { ...request, isPartOfParent: this.#window !== undefined, terms: { ...request.terms, spec } }
    }
  }

  /** One call is let through in any case, and then fails with the reason. */
  async #countSlots(): Promise<void> {
    this.#countedAtMs = performance.now()
    const slots = await this.slots().catch(debug.swallow('cannot count the slots of the mesh'))
    if (!this.#window || this.#window.slots === Math.max(1, slots ?? 0)) return
    this.#window.slots = Math.max(1, slots ?? 0)
    this.#report()
  }

  /** Inputs can only be withdrawn all at once, so that waits until nobody wants any of them. */
  #withdrawIfUnwanted(): void {
    if (this.#abandoned.size === 0 || this.#abandoned.size < this.#underWay.size) return
    this.#abandoned.clear()
    this.pool.withdrawCalls()
  }

  #onSettled(index: number, outcome: unknown, startedAtMs: number): void {
    const { indices, values } = this.#settled
    if (indices.length === 0) process.nextTick(() => this.#report())
    this.#underWay.delete(index)
    this.#abandoned.delete(index)
    if (this.#underWay.size === 0) this.talk.clearBars()
    else this.#withdrawIfUnwanted()
    indices.push(index)
    values.push(forPython(outcome))
    this.#settledBytes += outcome instanceof Uint8Array ? outcome.length : 0
    this.#window?.onSettled(performance.now() - startedAtMs)
    if (this.#settledBytes >= MAX_SHARD_BYTES) this.#report()
  }

  #report(): void {
    const settled = this.#settled
    this.#settled = { indices: [], values: [] }
    this.#settledBytes = 0
    this.talk.send({ type: 'outcomes', ...settled, window: this.#window?.size })
  }
}
