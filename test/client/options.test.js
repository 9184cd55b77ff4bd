import assert from 'node:assert/strict'
import {
  checkDeployOptions,
  checkMapOptions,
  checkNamedOptions,
  checkPoolOptions
} from '../../src/client/options/checks.js'
import { withRecipe } from '../../src/protocol/code/recipes.js'
import { requestFor } from '../../src/client/request.js'

const volume = name => withRecipe({}, ['volume', name, { lazy: false }])

const refuses = (check, options, message) =>
  assert.throws(() => check(options, true), { name: 'ConfigurationError', message })

describe('the checks of options', () => {
  it('accept each form of an option, up to its limits', () => {
    for (const options of [
      { funcCpu: 0.01, funcRam: 0.001, timeoutMs: 1, maxParallelism: Infinity, scaledownWindowMs: Infinity },
      { funcGpu: 0, concurrency: 1, retries: Infinity, speculate: true },
      { funcGpu: 'A100', concurrency: { maxInputs: 4, targetInputs: 4 }, retries: { maxRetries: 0 } },
      { funcGpu: { count: 64, model: undefined }, batch: Object.create({ maxBatchSize: 2 }) },
      { env: { EMPTY: '', UNSET: undefined }, volumes: { '/a': volume('a'), '/b/': volume('a') } },
      { signal: { aborted: false, addEventListener() {} } }
    ])
      assert.deepEqual(checkPoolOptions(options), options)
  })

  it('leave out options that are undefined', () => {
    assert.deepEqual(checkMapOptions({ funcCpu: undefined, grow: false }, false), { grow: false })
  })

  it('name the first option at fault, what it must be, and what it is', () => {
    for (const [options, message] of [
      [[], 'The options must be an object; got [].'],
      [{ grow: 1, funcCpu: 0 }, 'grow must be true or false; got 1.'],
      [{ speculate: 'yes' }, "speculate must be true or false; got 'yes'."],
      [{ timeoutMs: Infinity }, 'timeoutMs must be milliseconds, at least 1; got Infinity.'],
      [{ scaledownWindowMs: NaN }, 'scaledownWindowMs must be milliseconds, at least 0; got NaN.'],
      [{ funcGpu: [] }, 'funcGpu must be a count, a model, or an object with model, count or memoryGb; got [].'],
      [{ funcGpu: { count: 1.5 } }, 'funcGpu.count must be a whole number from 1 to 64; got 1.5.'],
      [{ retries: {} }, 'retries must be a count, or an object with maxRetries; got {}.'],
      [{ concurrency: { maxInputs: 2, targetInputs: 3 } }, /^concurrency must be .* not above it; got/],
      [{ volumes: { '/a': volume('a'), '/a/': volume('b') } }, /^volumes must be .* a different absolute path/],
      [{ volumes: { '/a': 'a' } }, /^volumes must be/]
    ])
      refuses(checkPoolOptions, options, message)
    for (const schedule of [{}, { cron: '* * * * *', everyMs: 1000 }, { timezone: 'UTC', everyMs: 1000 }])
      refuses(checkDeployOptions, { schedule }, /^schedule must be either/)
  })

  it('leave no trace of speculate in the terms that name a queue unless it is set, and none in a checkpoint’s spec', () => {
    const captured = { code: new Uint8Array(), packageDirs: [] }
    const termsWith = options => requestFor(captured, options, {}, 'f').terms
    assert(!('speculate' in termsWith({ speculate: false })))
    assert.deepEqual(termsWith({ speculate: true }), { ...termsWith({}), speculate: true })
  })

  it('keep secrets out of their messages', () => {
    refuses(checkMapOptions, { apiKey: ['secret'] }, 'apiKey must be a string.')
    for (const env of [
      { 'A=B': 'secret' },
      { A: 'secret\0' },
      { constructor: ['secret'] },
      ['A=secret'],
      [1],
      'secret'
    ])
      refuses(checkMapOptions, { env }, 'env must be a list of names or an object of strings, with no "=" in a name.')
  })

  it('suggest what an unknown option may have meant', () => {
    refuses(checkMapOptions, { func_cpu: 1 }, 'Unknown option func_cpu. Did you mean funcCpu?')
    refuses(checkMapOptions, { memory: undefined }, 'Unknown option memory. Did you mean funcRam?')
    refuses(checkMapOptions, { retries: { maxRetry: 1, x: 1 } }, /^Unknown option retries\.maxRetry\. The options are/)
    refuses(checkMapOptions, { minContainers: 1 }, /^minContainers cannot be given here\. Give it to remoteFunction/)
    refuses(checkNamedOptions, { funcCpu: 1 }, /^Unknown option funcCpu\./)
  })
})
