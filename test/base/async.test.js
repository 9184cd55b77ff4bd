import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { coalesce, forEachLimit, Mutex, yieldIfBusy } from '../../src/base/async.js'

describe('yieldIfBusy', () => {
  it('lets other work in during a loop that would never give way', async () => {
    let hasTurned = false
    setImmediate(() => (hasTurned = true))
    let yielded
    while (!yielded) yielded = yieldIfBusy()
    await yielded
    assert(hasTurned)
  })
})

describe('forEachLimit', () => {
  it('takes each item once, and as many at once as the limit allows', async () => {
    const started = []
    let active = 0
    let mostActive = 0
    await forEachLimit(new Set([1, 2, 3, 4, 5, 6, 7]), 3, async item => {
      started.push(item)
      active++
      mostActive = Math.max(mostActive, active)
      await nextTurn()
      active--
    })
    assert.deepEqual({ started, mostActive, active }, { started: [1, 2, 3, 4, 5, 6, 7], mostActive: 3, active: 0 })
  })

  it('starts no more after an error, and throws it once the others have ended', async () => {
    const ended = []
    const outcome = forEachLimit([1, 2, 3, 4], 2, async item => {
      if (item === 1) throw new Error('first')
      await nextTurn()
      ended.push(item)
    })
    await assert.rejects(outcome, { message: 'first' })
    assert.deepEqual(ended, [2])
  })
})

describe('Mutex', () => {
  it('runs actions one after another, and gives an error to its own caller alone', async () => {
    const mutex = new Mutex()
    const steps = []
    const action = name => async () => {
      steps.push(`${name} begins`)
      await nextTurn()
      steps.push(`${name} ends`)
      if (name === 'a') throw new Error(name)
      return name
    }
    const first = mutex.run(action('a'))
    const second = mutex.run(action('b'))
    await assert.rejects(first, { message: 'a' })
    assert.equal(await second, 'b')
    assert.deepEqual(steps, ['a begins', 'a ends', 'b begins', 'b ends'])
  })
})

describe('coalesce', () => {
  it('gives those who ask during one round the next, even if that one fails', async () => {
    let rounds = 0
    let failFirst
    const ask = coalesce(() => {
      rounds++
      return rounds === 1 ? new Promise((_, reject) => (failFirst = reject)) : Promise.resolve(rounds)
    })
    const first = ask()
    await nextTurn()
    const later = [ask(), ask()]
    failFirst(new Error('first'))
    await assert.rejects(first, { message: 'first' })
    assert.deepEqual(await Promise.all(later), [2, 2])
    assert.equal(await ask(), 3)
  })
})
