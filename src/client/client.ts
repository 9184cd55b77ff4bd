import { inspect } from 'node:util'
import { ConfigurationError } from '../protocol/errors.js'
import { capture } from './capture/capture.js'
import type { CaptureHost } from './capture/host.js'
import { checkpointPlan } from './checkpoint/checkpoint.js'
import { type Inputs, knownLength } from './job/input-reader.js'
import { collect, iterate, snapshotOf, type Starter } from './job/results.js'
import { type JobParts, RunningJob, throwIfCancelled } from './job/running-job.js'
import { checkMapOptions } from './options/checks.js'
import type { OwnerLink } from './owner-link.js'
import { jobNameOf, requestFor } from './request.js'

export function checkFunction(fn: unknown, what = 'a function'): asserts fn is object {
  if (typeof fn !== 'function')
    throw new ConfigurationError(`The first argument must be ${what}; got ${inspect(fn, { depth: 0 })}.`)
}

/** Turns calls of `remoteParallelMap` and `remoteParallelStream` into jobs. */
export class Client {
  constructor(
    readonly link: OwnerLink,
    readonly host: CaptureHost
  ) {}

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
    const captured = await capture(fn, this.host, expectedTotal !== undefined)
    const request = requestFor(captured, options, target, jobNameOf(fn), {
      firstInput: Array.isArray(inputs) ? inputs[0] : undefined
    })
    const checkpoint = checkpointPlan(options.checkpoint, captured, request.terms.spec)
    await this.link.commitBefore(request.terms.spec.volumes, target)
    const open: JobParts['open'] = (id, caller) => this.link.start(id, { ...request, caller })
    return () =>
      new RunningJob(this.link, {
        open,
        request,
        refs: captured.refs,
        inputs,
        expectedTotal,
        options,
        isStream,
        checkpoint
      })
  }
}
