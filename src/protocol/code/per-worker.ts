import { inspect, types } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { ConfigurationError } from '../errors.js'
import { withRecipe } from './recipes.js'

const debug = debugFor('worker')

let hasRunFactory = false

/** A factory runs once in a process, and the next job would bring its own copy of it. */
export const hasPerWorkerValues = (): boolean => hasRunFactory

/**
 * Returns a function that gives what `factory` makes. The factory runs at the first call in each process, be that the
 * script or a worker, so the value itself never travels. If it throws or its promise rejects, the next call runs it again.
 */
export function perWorker<Value>(factory: () => Value): () => Value {
  if (typeof factory !== 'function') {
    const error = new ConfigurationError(
      `perWorker takes a function that makes the value, as in perWorker(() => new Client()); got ${inspect(factory, { depth: -1 })}.`
    )
    Error.captureStackTrace(error, perWorker)
    throw error
  }
  let made: { value: Value } | undefined
  const forget = (error: unknown): void => {
    debug('the factory of a perWorker has failed, so the next call runs it again: %s', error)
    made = undefined
  }
  const get = (): Value => {
    if (made) return made.value
    hasRunFactory = true
    const value = factory()
    made = { value }
    // Calling the `then` of anything else, such as a query builder, would set it off.
    if (types.isPromise(value)) value.catch(forget)
    return value
  }
  return withRecipe(get, ['perWorker', factory])
}
