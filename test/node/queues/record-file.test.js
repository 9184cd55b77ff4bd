import assert from 'node:assert/strict'
import { existsSync, mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import * as v from 'valibot'
import { QueueFiles } from '../../../src/node/queues/files.js'
import { SealedFile } from '../../../src/node/queues/sealed-file.js'
import { Space } from '../../../src/node/queues/space.js'
import { encodeRecord } from '../../../src/protocol/queues/records.js'

const NAME = `${'0'.repeat(28)}.1-abcdefgh`
const RECORDS = [3, 40, 1, 17, 9].map((length, at) =>
  encodeRecord({ type: 'log', stream: 'stdout', node: 'node', payload: Buffer.alloc(length, at) })
)
const WHOLE = Buffer.concat(RECORDS)
const ENDS = RECORDS.map((_, at) => Buffer.concat(RECORDS.slice(0, at + 1)).length)
const recordAt = byte => ENDS.findIndex(end => byte < end)

const byte = fc.nat(WHOLE.length - 1)
const harm = fc.record({
  flips: fc.uniqueArray(byte, { maxLength: 2 }),
  keeps: fc.oneof(fc.constant(WHOLE.length), byte),
  isDeleted: fc.nat(7).map(one => one === 0),
  isWhileRunning: fc.boolean()
})
const isSpared = ({ flips, keeps, isDeleted }, record) =>
  !isDeleted && ENDS[record] <= keeps && !flips.some(at => recordAt(at) === record)

describe('a stored file of a queue', () => {
  let root
  before(() => (root = mkdtempSync(join(tmpdir(), 'burla-records-'))))
  after(() => rmSync(root, { recursive: true, force: true }))

  function harmedCopy({ flips, keeps, isDeleted, isWhileRunning }) {
    const files = new QueueFiles(mkdtempSync(join(root, 'copy-')), new Space('node', 1, () => {}))
    const path = join(files.dir, NAME)
    if (isWhileRunning) files.append(NAME, WHOLE)
    writeFileSync(
      path,
      WHOLE.map((value, at) => (flips.includes(at) ? value ^ 4 : value))
    )
    truncateSync(path, keeps)
    if (isDeleted) rmSync(path)
    if (!isWhileRunning) files.load()
    return files
  }

  function pull(to, from) {
    // As a reader or the scrub does.
    Array.from(to.records(NAME))
    const offset = to.sizeOf(NAME)
    const piece = from.get(NAME)?.piece(offset)
    if (piece?.length > 0) assert.ok(to.extend(NAME, offset, piece))
  }

  it('never gives or takes a wrong byte, and is whole again as far as either copy has each record', () => {
    const property = fc.property(harm, harm, (...harms) => {
      const [one, other] = harms.map(harmedCopy)
      for (let round = 0; round < RECORDS.length; round++) {
        pull(one, other)
        pull(other, one)
      }
      const firstLost = ENDS.findIndex((_, record) => !harms.some(each => isSpared(each, record)))
      const wanted = firstLost < 0 ? WHOLE : Buffer.concat(RECORDS.slice(0, firstLost))
      for (const files of [one, other]) {
        const path = join(files.dir, NAME)
        const stored = existsSync(path) ? readFileSync(path) : Buffer.alloc(0)
        assert.equal(files.sizeOf(NAME), wanted.length)
        assert.deepEqual(stored.subarray(0, wanted.length), wanted)
        if (firstLost < 0) assert.equal(files.damaged.size, 0)
      }
    })
    fc.assert(property, { seed: 16, numRuns: 200 })
  })

  it('is not taken for damaged because a peer asks for it from within a record', () => {
    const files = harmedCopy({ flips: [], keeps: WHOLE.length, isWhileRunning: true })
    assert.deepEqual([files.get(NAME).piece(5).length, files.sizeOf(NAME)], [0, WHOLE.length])
  })

  it('in JSON gives what was written or nothing, whichever byte is flipped, and refuses a later version', () => {
    const path = join(root, 'sealed.json')
    const schema = v.object({ term: v.number(), owner: v.string() })
    const file = new SealedFile(path, 2, schema)
    const content = { term: 12, owner: 'someone' }
    file.write(content)
    const bytes = readFileSync(path)
    for (const at of bytes.keys()) {
      writeFileSync(
        path,
        bytes.map((value, other) => (other === at ? value ^ 1 : value))
      )
      assert.deepEqual(file.read()?.content ?? content, content)
    }
    new SealedFile(path, 3, schema).write(content)
    assert.throws(() => file.read(), /from a newer burla-node/)
  })
})
