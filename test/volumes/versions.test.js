import assert from 'node:assert/strict'
import { MAX_ANCESTORS } from '../../src/protocol/messages/volume.js'
import { hasRival, MAX_HISTORY, merged, versionsFor } from '../../src/volumes/versions.js'

const MONDAY = Date.UTC(2026, 0, 5)
const DAY_MS = 24 * 3600_000

const write = (hash, seen) => ({ path: 'p', file: { hash, bytes: 1, modifiedMs: 0, keepers: [] }, seen })
const removal = seen => ({ path: 'p', seen })
const made = (entry, nowMs, ...changes) => versionsFor(entry, changes, { nowMs, lot: 0, commit: `${nowMs}` })
const after = (entry, nowMs, ...changes) => merged(entry, made(entry, nowMs, ...changes).versions, nowMs)
const inWords = entry => entry.map(({ file, isConflict }) => `${file?.hash ?? 'removed'}${isConflict ? '!' : ''}`)

function rewritten(entry, nowMs, times) {
  for (let at = 0; at < times; at++) entry = after(entry, nowMs + at, write(`${at}`))
  return entry
}

describe('the versions of a path', () => {
  const first = after([], MONDAY - DAY_MS, write('first'))

  it('give the name to the later of two writes that did not see each other, however often the other side wrote', () => {
    const monday = rewritten(first, MONDAY, 3 * MAX_ANCESTORS)
    const both = merged(monday, after(first, MONDAY + DAY_MS, write('tuesday')), MONDAY + DAY_MS)
    assert.deepEqual(inWords(both).slice(0, 3), ['tuesday', '299!', '298'])
    assert(hasRival(both, MONDAY + DAY_MS))
    assert(!hasRival(after(both, MONDAY + 2 * DAY_MS, write('settled')), MONDAY + 2 * DAY_MS))
  })

  it('never let a removal beat a write that it had not seen, earlier or later', () => {
    for (const removedMs of [MONDAY - 1, MONDAY + 1]) {
      const both = merged(after(first, MONDAY, write('unseen')), after(first, removedMs, removal()), MONDAY)
      assert.equal(inWords(both)[0], 'unseen')
    }
    const changed = after(first, MONDAY, write('unseen'))
    assert.deepEqual(made(changed, MONDAY + 1, removal(['first'])), { versions: [], clash: 'spared' })
  })

  it('follow what a writer has seen, though its clock is a year behind', () => {
    assert.deepEqual(inWords(after(first, MONDAY - 365 * DAY_MS, write('second'))), ['second', 'first'])
  })

  it('keep a file removed when a node returns after its history has been forgotten', () => {
    for (const times of [1, 3 * MAX_ANCESTORS]) {
      const laterMs = MONDAY + 30 * DAY_MS
      const removed = merged(after(rewritten(first, MONDAY, times), MONDAY + DAY_MS, removal()), [], laterMs)
      assert.deepEqual(inWords(removed), ['removed'])
      assert.deepEqual(inWords(merged(first, removed, laterMs)), ['removed', 'first'])
    }
  })

  it('keep every write of one commit, and mark those that the next writer had not seen', () => {
    const changes = [write('a', ['first']), write('b', ['a']), write('c', ['first'])]
    assert.equal(made(first, MONDAY, ...changes).clash, 'overwrote')
    assert.deepEqual(inWords(after(first, MONDAY, ...changes)), ['c', 'b!', 'a', 'first'])
  })

  it('are kept for seven days from when they lost the name, up to a limit, and once for each content', () => {
    const entry = after(first, MONDAY + 90 * DAY_MS, write('second'))
    assert.deepEqual(inWords(merged(entry, [], MONDAY + 97 * DAY_MS - 1)), ['second', 'first'])
    assert.deepEqual(inWords(merged(entry, [], MONDAY + 97 * DAY_MS)), ['second'])
    assert.deepEqual(inWords(after(first, MONDAY, write('first'))), ['first'])
    const many = Array.from({ length: MAX_HISTORY + 5 }, (_, at) => write(`${at}`))
    assert.equal(inWords(after(first, MONDAY, ...many)).at(-1), '4')
  })
})
