import assert from 'node:assert/strict'
import double from './double.js'

/** Calls per second of a warmed `map` of `double` over a million inputs, with every result checked. */
export async function tinyRate(map) {
  const inputs = Array.from({ length: 1_000_000 }, (_, x) => x)
  await map(inputs.slice(0, 1000))
  const startedAt = performance.now()
  const results = await map(inputs)
  const seconds = (performance.now() - startedAt) / 1000
  assert.deepEqual(results, inputs.map(double))
  return inputs.length / seconds
}
