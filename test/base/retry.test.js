import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { retry } from '../../src/base/retry.js'

/** An attempt that fails with "1", "2" and so on, until it has failed `failures` times. */
function failing(failures) {
  let attempts = 0
  return async () => {
    attempts++
    if (attempts <= failures) throw new Error(`${attempts}`)
    return 'done'
  }
}

function planWith(more) {
  const logged = []
  return { everyMs: 1, when: () => true, log: error => logged.push(error.message), logged, ...more }
}

describe('retry', () => {
  it('repeats until an attempt succeeds, and logs each failure', async () => {
    const plan = planWith()
    assert.equal(await retry(failing(3), plan), 'done')
    assert.deepEqual(plan.logged, ['1', '2', '3'])
  })

  it('throws an error that cannot pass by itself at once, and does not log it', async () => {
    const plan = planWith({ when: error => error.message !== '2' })
    await assert.rejects(retry(failing(Infinity), plan), { message: '2' })
    assert.deepEqual(plan.logged, ['1'])
  })

  it('throws the last error when the time is up, but gives even a slow first attempt a second', async () => {
    const attempt = failing(Infinity)
    const slowAttempt = () => sleep(5).then(attempt)
    await assert.rejects(retry(slowAttempt, planWith({ forMs: 0 })), { message: '2' })
  })

  it('ends a pause when its signal is aborted', async () => {
    const controller = new AbortController()
    const plan = planWith({ everyMs: 3_600_000, signal: controller.signal })
    const outcome = retry(failing(Infinity), plan)
    setImmediate(() => controller.abort())
    await assert.rejects(outcome, { name: 'AbortError' })
    assert.deepEqual(plan.logged, ['1'])
  })
})
