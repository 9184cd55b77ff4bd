import { inspect, types } from 'node:util'
import { ConfigurationError } from '../../protocol/errors.js'

/** One array for each parameter, from one list of arguments for each input. */
export function columnsOf(rows: unknown[][]): unknown[][] {
  const width = Math.max(1, ...rows.map(row => row.length))
  return Array.from({ length: width }, (_, at) => rows.map(row => row[at]))
}

/** The error for what a batched function returned, unless that is one result for each input. */
export function faultOfBatch(returned: unknown, count: number): Error | undefined {
  const isList = Array.isArray(returned) || types.isTypedArray(returned)
  if (isList && returned.length === count) return undefined
  const got = isList
    ? `${returned.length} ${returned.length === 1 ? 'result' : 'results'}`
    : inspect(returned, { depth: 0, maxStringLength: 80 })
  return new ConfigurationError(
    `the function was given a batch of ${count} ${count === 1 ? 'input' : 'inputs'} and returned ${got}.\n` +
      'With batch, it must return an array of the same length, in the same order.'
  )
}
