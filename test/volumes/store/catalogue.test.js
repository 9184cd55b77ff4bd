import assert from 'node:assert/strict'
import { appendFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve, sep } from 'node:path'
import fc from 'fast-check'
import { Catalogue } from '../../../src/volumes/store/catalogue.js'
import { pathFrom } from '../../../src/protocol/volume-names.js'
import { collect, dutyFor } from '../../../src/volumes/duties.js'
import { movedTo, versionsFor } from '../../../src/volumes/versions.js'

const seed = 7
const TAGS = ['a', 'b', 'c', 'd'].map(letter => letter.repeat(10))
const keepers = fc.shuffledSubarray(TAGS, { minLength: 1, maxLength: 2 })

/** Commits by writers that have each seen some of the earlier ones, among them those of format 1, and later moves. */
const history = fc
  .array(
    fc.record({
      path: fc.constantFrom('a', 'é/c'),
      content: fc.nat(3),
      sees: fc.array(fc.nat(), { maxLength: 3 }),
      skewMs: fc.integer({ min: -5, max: 5 }),
      isFormat1: fc.boolean(),
      keepers,
      movesTo: fc.option(keepers)
    }),
    { maxLength: 14 }
  )
  .map(steps => {
    const all = []
    for (const [at, { path, content, sees, skewMs, isFormat1, keepers, movesTo }] of steps.entries()) {
      const file = content > 0 ? { hash: `${content}`.repeat(64), bytes: content, modifiedMs: 0, keepers } : undefined
      const commit = at.toString(16).padStart(16, '0')
      const known = sees.flatMap(index => all[index % all.length] ?? []).filter(version => version.path === path)
      const made =
        isFormat1 && at < 4
          ? [{ path, file, time: 1 + (at % 2), commit }]
          : versionsFor(known, [{ path, file }], { nowMs: 1e12 + at + skewMs, lot: at, commit }).versions
      all.push(...made)
      if (made[0]?.file && movesTo) all.push(movedTo(made[0], movesTo))
    }
    return all
  })

describe('a catalogue', () => {
  const dir = mkdtempSync(join(tmpdir(), 'burla-catalogue-'))
  let serial = 0
  const open = (name = `${serial++}`) => {
    const catalogue = Object.assign(new Catalogue('test', join(dir, name), false), { name })
    catalogue.readDisk()
    return catalogue
  }
  /** What stands. A history may lack a version that has the same content as the next. */
  const state = catalogue => [
    catalogue.summary().bytes,
    JSON.parse(JSON.stringify([...catalogue.under('')].sort((a, b) => a.path.localeCompare(b.path))))
  ]
  after(() => rmSync(dir, { recursive: true }))

  it('comes out the same whichever node saw which versions, in any order, and after a restart', () =>
    fc.assert(
      fc.asyncProperty(history, fc.infiniteStream(fc.boolean()), async (versions, coins) => {
        const these = versions.filter(() => coins.next().value)
        const those = versions.filter(version => !these.includes(version))
        const [one, two, all] = [open(), open(), open()]
        await Promise.all([one.merge(these), two.merge(those), all.merge([...these, ...those].reverse())])
        await one.merge(two.differingFrom(one.digests, 0).versions)
        await two.merge(one.differingFrom(two.digests, 0).versions)
        await one.merge(two.differingFrom(one.digests, 0).versions)
        assert.deepEqual(two.summary(), one.summary())
        for (const other of [two, all, open(one.name)]) assert.deepEqual(state(other), state(one))
        assert.deepEqual(one.differingFrom(two.digests, 0).versions, [])
      }),
      { seed, numRuns: 150 }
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
    appendFileSync(path, '{"version":3}\n')
    assert.throws(() => open(catalogue.name), /has format 3, from a newer burla-node/)
  })

  it('passes over a line in which any one byte has changed', async () => {
    const catalogue = open()
    const file = { hash: 'a'.repeat(64), bytes: 5, modifiedMs: 0, keepers: [TAGS[0]] }
    await catalogue.merge([{ path: 'file', file, time: 1, commit: '0'.repeat(16) }])
    const path = join(dir, catalogue.name)
    const sound = readFileSync(path)
    assert.equal(open(catalogue.name).summary().files, 1)
    for (let at = 1; at < sound.length - 1; at++) {
      writeFileSync(path, sound.with(at, sound[at] ^ 1))
      assert.equal(open(catalogue.name).summary().files, 0)
    }
  })

  it('stays near the size of what it holds, however often that is replaced', async () => {
    const catalogue = open()
    for (let time = 1; time <= 30; time++)
      await catalogue.merge(Array.from({ length: 1000 }, (_, at) => ({ path: `${at}`, time, commit: '0'.repeat(16) })))
    assert(readFileSync(join(dir, catalogue.name), 'utf8').split('"path"').length <= 14_001)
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

describe('what a node lets go of', () => {
  const claim = fc.record({
    bytes: fc.integer({ min: 1, max: 9 }),
    need: fc.constantFrom('waste', 'cache', 'history', 'replica'),
    rank: fc.tuple(fc.nat(1), fc.nat(9))
  })
  const room = fc.record({ cacheBytes: fc.nat(30), historyBytes: fc.nat(30), shortBytes: fc.nat(40) })
  const sum = claims => claims.reduce((all, one) => all + one.bytes, 0)

  it('is never a replica, and history only for want of room, the oldest first', () =>
    fc.assert(
      fc.property(fc.array(claim, { maxLength: 20 }), room, (claims, room) => {
        const doomed = collect(claims, { ...room, isHistoryAtStake: true })
        const left = need => claims.filter(one => one.need === need && !doomed.includes(one))
        const forgotten = doomed.filter(one => one.need === 'history')
        assert(doomed.every(one => one.need !== 'replica') && left('waste').length === 0)
        assert(sum(left('cache')) <= room.cacheBytes && sum(left('history')) <= room.historyBytes)
        assert(sum(doomed) >= room.shortBytes || left('cache').length + left('history').length === 0)
        for (const { rank } of forgotten) assert(left('history').every(kept => `${kept.rank}` >= `${rank}`))
        const last = forgotten.at(-1)
        if (!last || sum(left('history')) + last.bytes > room.historyBytes) return
        assert(left('cache').length === 0 && sum(doomed) - last.bytes < room.shortBytes)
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
