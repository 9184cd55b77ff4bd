import { inspect } from 'node:util'
import { ConfigurationError } from '../protocol/errors.js'
import type { CaptureHost } from './capture/host.js'
import { checkpointPlan } from './checkpoint/checkpoint.js'
import { formerOf } from './checkpoint/former.js'
import { OwnCode } from './detached/own-code.js'
import { existing, type Inputs, knownLength } from './job/input-reader.js'
import { collect, iterate, snapshotOf, type Starter } from './job/results.js'
import { type Opening, RunningJob, throwIfCancelled } from './job/running-job.js'
import { checkMapOptions } from './options/checks.js'
import type { OwnerLink } from './owner-link.js'
import { captureFor, type JobCode, widened } from './packages/job-code.js'
import { jobNameOf, requestFor } from './request.js'

export function checkFunction(fn: unknown, what = 'a function'): asserts fn is object {
  if (typeof fn !== 'function')
    throw new ConfigurationError(`The first argument must be ${what}; got ${inspect(fn, { depth: 0 })}.`)
}

/** Turns calls of `remoteParallelMap` and `remoteParallelStream` into jobs. */
export class Client {
  readonly ownCode: OwnCode

  constructor(
    readonly link: OwnerLink,
    readonly host: CaptureHost
  ) {
    this.ownCode = new OwnCode(host)
  }

  map(fn: unknown, inputs: Inputs<unknown>, options: unknown): Promise<unknown[]> {
    return collect(this.#prepare(fn, inputs, options, false))
  }

  stream(fn: unknown, inputs: Inputs<unknown>, options: unknown): AsyncGenerator<unknown, void, undefined> {
    return iterate(this.#prepare(fn, inputs, options, true))
  }

  /** Nothing is awaited before the capture, so it sees variables as they are at the call. */
  async #prepare(fn: unknown, given: Inputs<unknown>, unchecked: unknown, isStream: boolean): Promise<Starter> {
    checkFunction(fn)
    const inputs = snapshotOf(given)
    const options = checkMapOptions(unchecked, isStream)
    options.signal = this.link.withCallSignal(options.signal)
    throwIfCancelled(options.signal)
    const expectedTotal = knownLength(inputs)
    if (expectedTotal === 0) return undefined
    // The thread loads and connects while we read the function.
    const target = this.link.connect(options.apiKey)
    const terms = { fn, host: this.host, inputsExist: expectedTotal !== undefined }
    const capturing = captureFor(terms, existing(inputs))
    const [code, former] = await Promise.all([capturing, formerOf(options.checkpoint, capturing, terms)])
    const openingOf = (code: JobCode): Opening => {
      const request = requestFor(code, options, target, jobNameOf(fn), {
        firstInput: Array.isArray(inputs) ? inputs[0] : undefined,
        inputCount: expectedTotal
      })
      return {
        open: (id, caller) => this.link.start(id, { ...request, formerPackageDirs: former?.packageDirs, caller }),
        request,
        refs: code.refs,
        checkpoint: checkpointPlan(options.checkpoint, { captured: code, former }, request.terms.spec)
      }
    }
    const opening = openingOf(code)
    await this.link.commitBefore(opening.request.terms.spec.volumes, target)
    const widen = async (input: unknown): Promise<Opening | undefined> => {
      const wider = await widened(terms, code, input)
      return wider === code ? undefined : openingOf(wider)
    }
    return () => new RunningJob(this.link, { ...opening, widen, inputs, expectedTotal, options, isStream })
  }
}
