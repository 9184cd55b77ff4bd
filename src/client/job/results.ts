import { debugFor } from '../../base/debug.js'
import { CallSite } from '../call-site.js'
import { checkInputs, type Inputs } from './input-reader.js'
import type { ResultRange } from './result-buffer.js'
import type { RunningJob } from './running-job.js'

const debug = debugFor('client')

/** An array is read bit by bit, and the caller may well refill it for the next call before we get there. */
export function snapshotOf(inputs: Inputs<unknown>): Inputs<unknown> {
  checkInputs(inputs)
  return Array.isArray(inputs) ? (Array.prototype.slice.call(inputs) as unknown[]) : inputs
}

/** Starts a job whose function has been captured. Undefined stands for a job with no inputs. */
export type Starter = (() => RunningJob) | undefined

export async function collect(prepared: Promise<Starter>): Promise<unknown[]> {
  const site = new CallSite()
  const results: unknown[] = []
  let job: RunningJob | undefined
  try {
    job = (await prepared)?.()
    for (let range = await job?.next(); range; range = await job?.next()) {
      claimFailure(range, site)
      // Ranges come in any order, and an array with a wide gap turns into a slow dictionary.
      while (results.length < range.start) results.push(undefined)
      for (let at = 0; at < range.values.length; at++) results[range.start + at] = range.values[at]
    }
    return results
  } catch (error) {
    throw site.claim(error)
  } finally {
    job?.close()
  }
}

/** The job starts, and any error shows, when the stream is first read. */
export function iterate(prepared: Promise<Starter>): AsyncGenerator<unknown, void, undefined> {
  const site = new CallSite()
  prepared.catch(debug.swallow('cannot prepare a stream'))
  return (async function* () {
    let job: RunningJob | undefined
    try {
      job = (await prepared)?.()
      if (!job) return
      for (let range = await job.next(); range; range = await job.next()) {
        claimFailure(range, site)
        for (const value of range.values) {
          job.throwIfFailed()
          yield value
        }
      }
    } catch (error) {
      throw site.claim(error)
    } finally {
      job?.close()
    }
  })()
}

/** With `returnExceptions`, an error comes as a range of its own. */
function claimFailure({ values }: ResultRange, site: CallSite): void {
  if (values.length === 1) site.claim(values[0])
}
