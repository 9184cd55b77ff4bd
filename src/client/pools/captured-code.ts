import { debugFor } from '../../base/debug.js'
import type { Target } from '../../protocol/messages/orders.js'
import { checkpointPlan } from '../checkpoint/checkpoint.js'
import { formerOf } from '../checkpoint/former.js'
import type { Client } from '../client.js'
import type { Reader } from '../detached/own-code.js'
import type { PoolOptions } from '../options/types.js'
import { captureFor, type CaptureTerms, type JobCode, widened } from '../packages/job-code.js'
import { jobNameOf, requestFor } from '../request.js'
import type { Checkpointing, Code, CodeSource, Manner } from './code.js'

const debug = debugFor('client')

interface Captured extends Code {
  captured: JobCode
}

/** A JavaScript function, or a class with its arguments, as the code of a pool. */
export class CapturedCode implements CodeSource<Captured> {
  /** Captured at the first call, and kept, so that all workers run the same code, until a call needs another package. */
  #code: Captured | Promise<Captured> | undefined
  /** What `minContainers` was started with before that. */
  #earlyCode: Captured | undefined
  readonly #terms: CaptureTerms

  constructor(
    private readonly client: Client,
    private readonly kind: 'function' | 'class',
    private readonly entry: object,
    private readonly options: PoolOptions
  ) {
    this.#terms = { fn: entry, host: client.host, inputsExist: false }
    client.ownCode.noteDefinition(entry, this.name)
  }

  get name(): string {
    return this.#definition.name
  }

  forCalls(inputs: unknown, isDetached = false): Captured | Promise<Captured> {
    const code = this.#code
    if (!code) return this.#firstCode(inputs, isDetached)
    if (code instanceof Promise) return code.then(() => this.forCalls(inputs, isDetached))
    const wider = widened(this.#terms, code.captured, inputs)
    if (wider === code.captured) return code
    // A worker's packages are fixed, so later calls go to new workers.
    const target = this.client.link.connect(this.options.apiKey, isDetached)
    const finish = (ready: JobCode): Captured => (ready === code.captured ? code : this.#codeOf(ready, target))
    return this.#keep(wider instanceof Promise ? wider.then(finish) : finish(wider), code, ready => ready)
  }

  async ahead(): Promise<Captured> {
    const early = this.#code ? undefined : await this.#capture()
    // A call may have come first while we waited.
    if (this.#code || !early) return this.forCalls(undefined)
    this.#earlyCode = early
    return early
  }

  afresh(): Captured | Promise<Captured> {
    return this.#capture(true)
  }

  async checkpointing(path: string, code: Captured, manner: Manner): Promise<Checkpointing<Captured>> {
    const former = await formerOf(path, code.captured, this.#terms)
    return {
      planFor: ({ captured, request }) => checkpointPlan(path, { captured, former }, request.terms.spec, manner)
    }
  }

  noteSpawn(jobId: string, { captured }: Captured): (jobId: string) => Reader {
    const { ownCode } = this.client
    ownCode.noteSpawn(jobId, captured)
    return id => ownCode.readerOf(id, captured)
  }

  get #definition(): { name: string } {
    return (this.kind === 'class' ? (this.entry as { class: object }).class : this.entry) as { name: string }
  }

  #capture(isDetached = false, inputs?: unknown): Captured | Promise<Captured> {
    const target = this.client.link.connect(this.options.apiKey, isDetached)
    const captured = captureFor(this.#terms, inputs)
    const finish = (ready: JobCode): Captured => this.#codeOf(ready, target)
    return captured instanceof Promise ? captured.then(finish) : finish(captured)
  }

  #codeOf(captured: JobCode, target: Target): Captured {
    const request = requestFor(captured, this.options, target, jobNameOf(this.#definition))
    const spec = { ...request.terms.spec, pool: this.kind }
    return { captured, refs: captured.refs, request: { ...request, terms: { ...request.terms, spec } } }
  }

  /** If the capture fails, the next call goes on from `before`. */
  #keep(
    capturing: Captured | Promise<Captured>,
    before: Captured | undefined,
    adopt: (code: Captured) => Captured
  ): Captured | Promise<Captured> {
    const settle = (code: Captured): Captured => {
      this.#code = adopt(code)
      return this.#code
    }
    if (!(capturing instanceof Promise)) return settle(capturing)
    capturing.catch((error: unknown) => {
      debug('cannot capture the function of a pool, so the next call tries again: %s', error)
      this.#code = before
    })
    this.#code = capturing.then(settle)
    return this.#code
  }

  /** Workers that were warmed up early are kept only if what the function captures has not changed since. */
  #firstCode(inputs: unknown, isDetached: boolean): Captured | Promise<Captured> {
    const adopt = (code: Captured): Captured => {
      const early = this.#earlyCode
      this.#earlyCode = undefined
      const isSame = early && Buffer.compare(early.captured.code, code.captured.code) === 0
      return isSame && early.captured.packageDirs.length === code.captured.packageDirs.length ? early : code
    }
    return this.#keep(this.#capture(isDetached, inputs), undefined, adopt)
  }
}
