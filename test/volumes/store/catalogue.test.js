import assert from 'node:assert/strict'
import { appendFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve, sep } from 'node:path'
import fc from 'fast-check'
import { Catalogue } from '../../../src/volumes/store/catalogue.js'
import { pathFrom } from '../../../src/protocol/volume-names.js'
import { dutyFor } from '../../../src/volumes/versions.js'

const seed = 7
const TAGS = ['a', 'b', 'c', 'd'].map(letter => letter.repeat(10))
const keepers = fc.shuffledSubarray(TAGS, { minLength: 1, maxLength: 2 })

/** As in a real mesh, a commit has one content for a path, and only its `keepers` change afterwards. */
const version = fc
  .record({
    path: fc.constantFrom('a', 'b', 'é/c', 'd e'),
    time: fc.integer({ min: 1, max: 4 }),
    id: fc.nat(2),
    moves: fc.option(fc.integer({ min: 1, max: 2 }), { nil: undefined }),
    keepers
  })
  .map(({ path, time, id, moves, keepers }) => {
    const file = { hash: `${id}${time}`.repeat(32), bytes: time, modifiedMs: 0, keepers }
    return { path, time, commit: `${id}`.repeat(16), ...(id > 0 && { file }), ...(id > 0 && moves && { moves }) }
  })

describe('a catalogue', () => {
  const dir = mkdtempSync(join(tmpdir(), 'burla-catalogue-'))
  let serial = 0
  const open = (name = `${serial++}`) => {
    const catalogue = Object.assign(new Catalogue('test', join(dir, name), false), { name })
    catalogue.readDisk()
    return catalogue
  }
  const state = catalogue => [
    catalogue.summary(),
    [...catalogue.under('')].sort((a, b) => a.path.localeCompare(b.path))
  ]
  after(() => rmSync(dir, { recursive: true }))

  it('comes out the same whichever node saw which versions, in any order, and after a restart', () =>
    fc.assert(
      fc.asyncProperty(fc.array(version), fc.array(version), async (these, those) => {
        const [one, two, all] = [open(), open(), open()]
        await Promise.all([one.merge(these), two.merge(those), all.merge([...these, ...those].reverse())])
        await one.merge(two.differingFrom(one.digests, 0).versions)
        await two.merge(one.differingFrom(two.digests, 0).versions)
        for (const other of [two, all, open(one.name)]) assert.deepEqual(state(other), state(one))
        assert.deepEqual(one.differingFrom(two.digests, 0).versions, [])
      }),
      { seed, numRuns: 60 }
    ))

  it('loses only a line that a power cut has torn, and refuses a newer format', async () => {
    const commit = '0'.repeat(16)
    const catalogue = open()
    const path = join(dir, catalogue.name)
    for (const name of ['whole', 'torn']) await catalogue.merge([{ path: name, time: 1, commit }])
    writeFileSync(path, readFileSync(path).subarray(0, -9))
    await open(catalogue.name).merge([{ path: 'after', time: 2, commit }])
    assert.deepEqual(
      state(open(catalogue.name))[1].map(one => one.path),
      ['after', 'whole']
    )
    appendFileSync(path, '{"version":2}\n')
    assert.throws(() => open(catalogue.name), /has format 2, from a newer burla-node/)
  })

  it('stays near the size of what it holds, however often that is replaced', async () => {
    const catalogue = open()
    for (let time = 1; time <= 30; time++)
      await catalogue.merge(Array.from({ length: 1000 }, (_, at) => ({ path: `${at}`, time, commit: '0'.repeat(16) })))
    assert(readFileSync(join(dir, catalogue.name), 'utf8').split('"path"').length <= 13_001)
    assert.deepEqual(state(open(catalogue.name)), state(catalogue))
  })
})

describe('the duties of nodes to a file', () => {
  it('never let the last two copies go, and have some node act while there are fewer', () =>
    fc.assert(
      fc.property(keepers, fc.subarray(TAGS, { minLength: 1 }), fc.subarray(TAGS), (listed, present, cached) => {
        const around = self => ({
          self,
          isPresent: tag => present.includes(tag),
          isLost: tag => !present.includes(tag)
        })
        const holders = present.filter(tag => listed.includes(tag) || cached.includes(tag))
        const duties = holders.map(self => dutyFor(listed, true, around(self)))
        assert(duties.filter(duty => duty !== 'none').length >= Math.min(2, holders.length))
        const isShort = listed.filter(tag => present.includes(tag)).length < 2
        assert.equal(duties.includes('copy'), isShort && holders.length > 0)
        for (const self of present)
          assert.equal(dutyFor(listed, false, around(self)), listed.includes(self) ? 'restore' : 'none')
      }),
      { seed, numRuns: 2000 }
    ))
})

describe('a name in a volume', () => {
  it('is refused, or stays inside', () =>
    fc.assert(
      fc.property(fc.array(fc.constantFrom('..', '.', '/', '\\', 'a', ' ', 'é', '\0', '.burla', 'C:')), parts => {
        let path
        try {
          path = pathFrom(parts.join(''))
        } catch (error) {
          return error.name === 'ConfigurationError'
        }
        return (
          `${resolve('/volume', path)}${sep}`.startsWith(resolve('/volume') + sep) &&
          !/^\.burla(\/|$)|[\\\0]/.test(path)
        )
      }),
      { seed, numRuns: 3000 }
    ))
})
