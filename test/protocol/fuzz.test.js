import assert from 'node:assert/strict'
import { existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { archiveEntry, unpackArchive } from '../../src/protocol/code/archive.js'
import { encodeCbor } from '../../src/protocol/cbor.js'
import { ProtocolError } from '../../src/protocol/errors.js'
import { encodeFrames, FrameReader } from '../../src/protocol/frames.js'
import { readRecord } from '../../src/mesh/host/signed-records.js'
import { validate } from '../../src/protocol/messages/fields.js'
import { NodeMessage, OwnerMessage, Package } from '../../src/protocol/messages/lease.js'
import { decodeValue, encodeValue } from '../../src/protocol/values/cells.js'
import { stepNode } from '../../src/scheduler/node/node.js'
import { NodeState } from '../../src/scheduler/node/state.js'
import { decodeRecord, encodeRecord } from '../../src/protocol/queues/records.js'
import { OpenInputs } from '../../src/scheduler/owner/open-inputs.js'
import { stepOwner } from '../../src/scheduler/owner/owner.js'
import { OwnerState } from '../../src/scheduler/owner/state.js'

/** Valid bytes with a few changed, added or removed, which gets much further into a decoder than noise does. */
function damaged(samples) {
  const edit = fc.tuple(fc.nat(), fc.nat(2), fc.uint8Array({ maxLength: 2 }))
  return fc
    .tuple(fc.constantFrom(...samples), fc.array(edit, { minLength: 1, maxLength: 4 }))
    .map(([sample, edits]) => {
      const bytes = [...sample]
      for (const [at, removed, added] of edits) bytes.splice(at % bytes.length, removed, ...added)
      return Buffer.from(bytes)
    })
}

function refusesCleanly(decode, input, seed, isClean = error => error instanceof ProtocolError) {
  let refused = 0
  const property = fc.property(input, bytes => {
    try {
      decode(bytes)
    } catch (error) {
      refused++
      if (!isClean(error)) throw error
    }
  })
  fc.assert(property, { seed, numRuns: 5000 })
  assert(refused > 500 && refused < 5000, `${refused} were refused`)
}

const small = fc.nat(4)
const payload = Buffer.from([0x81, 1])

describe('fuzzing', () => {
  it('frames and messages are read or refused', () => {
    const messages = [
      { type: 'results', shard: 1, start: 0, count: 1, elapsedMs: 0.5, payload },
      { type: 'decline', reason: 'é' },
      { type: 'claim', count: 300 },
      { type: 'claim', count: 1, shards: [{ start: 70_000, count: 12 }] }
    ]
    const samples = messages.map(message => Buffer.concat(encodeFrames(message).flat()))
    refusesCleanly(
      bytes => new FrameReader(1000, message => validate(NodeMessage, message)).push(bytes),
      damaged(samples),
      6
    )
  })

  it('lease records are read or refused', () => {
    const body = encodeCbor({
      jobId: 'job00001',
      node: 'A'.repeat(52),
      epoch: 1,
      renewal: 2,
      cutOff: true,
      shards: [[0, 5]]
    })
    refusesCleanly(readRecord, damaged([Buffer.concat([Buffer.alloc(64), body])]), 7)
  })

  it('values are read or refused, and change nothing else', () => {
    const shared = { a: 1 }
    const samples = [
      [shared, shared, new Map([[1n, new Set(['x'])]])],
      Object.freeze({ ['__proto__']: /a/g, when: new Date(0) }),
      [new Uint16Array(2), Object.assign(new Error('e'), { stack: '' })]
    ]
    const before = [Object, Array, Error].map(({ prototype }) => Reflect.ownKeys(prototype))
    refusesCleanly(
      decodeValue,
      damaged(samples.map(value => encodeValue(value, 'data'))),
      8,
      error => error instanceof Error
    )
    assert.deepEqual(
      [Object, Array, Error].map(({ prototype }) => Reflect.ownKeys(prototype)),
      before
    )
  })

  it('stored records are read back whole, or not at all', () => {
    const entries = [
      { type: 'results', start: 3, count: 1, node: 'n', payload: Buffer.from([0x81, 1]) },
      { type: 'failure', index: 0, cause: 'crash', detail: 'exited', node: 'n', attempts: 3 }
    ]
    for (const entry of entries) {
      const record = encodeRecord(entry)
      assert.deepEqual(decodeRecord(record), entry)
      for (let at = 0; at < record.length; at++) {
        assert.equal(decodeRecord(record.subarray(0, at)), undefined)
        assert.equal(decodeRecord(Buffer.from(record.with(at, record[at] ^ 1))), undefined)
      }
    }
  })

  it('open inputs stay a set, whatever is added and removed', () => {
    const step = fc.tuple(fc.boolean(), fc.nat(40), fc.integer({ min: 1, max: 12 }))
    const indexesOf = ranges =>
      ranges.flatMap(({ start, end }) => Array.from({ length: end - start }, (_, at) => start + at))
    const property = fc.property(fc.array(step, { size: 'large' }), steps => {
      const [open, model] = [new OpenInputs(), new Set()]
      for (const [adds, start, count] of steps) {
        const range = { start, end: start + count }
        assert.deepEqual(
          indexesOf(open.remove(range)),
          indexesOf([range]).filter(index => model.delete(index))
        )
        if (adds) open.add(range)
        for (const index of adds ? indexesOf([range]) : []) model.add(index)
        assert.deepEqual([open.count, indexesOf(open.ranges())], [model.size, [...model].sort((a, b) => a - b)])
      }
    })
    fc.assert(property, { seed: 11, numRuns: 200 })
  })

  it('an owner settles no input twice, whatever valid messages nodes send', () => {
    const message = fc.oneof(
      fc.record({
        type: fc.constant('attach'),
        jobId: fc.constant('job00001'),
        name: fc.constant('n'),
        epoch: small,
        received: small,
        sentAtMs: small
      }),
      fc.record({
        type: fc.constantFrom('claim', 'release', 'ack', 'renew'),
        count: fc.constant(2),
        shards: fc.array(fc.record({ start: fc.nat(6), count: fc.constantFrom(1, 2, 8192) }), { maxLength: 3 }),
        slot: small,
        received: small,
        sentAtMs: small
      }),
      fc.record({
        type: fc.constantFrom('results', 'failure', 'return'),
        shard: small,
        start: small,
        index: small,
        from: small,
        count: fc.constant(1),
        elapsedMs: small,
        cause: fc.constantFrom('threw', 'crash'),
        reason: fc.constant('overrun')
      })
    )
    let settledInAll = 0
    const property = fc.property(
      fc.array(fc.tuple(fc.constantFrom('a', 'b'), message), { size: 'xlarge', maxLength: 200 }),
      script => {
        const plan = { needs: {}, spec: { code: {} }, maxParallelism: 3, retries: { maxRetries: 1, initialDelayMs: 0 } }
        const job = new OwnerState(plan, { fit: (_, count) => count, pack: () => ({ payload }), bytesOf: () => 1 })
        stepOwner(job, { type: 'inputs', count: 5, settled: [], failed: 0, ended: true }, 0)
        const effects = script.flatMap(([node, sent], nowMs) =>
          stepOwner(job, { type: 'message', node, message: validate(NodeMessage, { ...sent, payload }) }, nowMs)
        )
        const settled = effects.flatMap(effect =>
          effect.type === 'results' ? [effect.start] : effect.type === 'failed' ? [effect.failure.index] : []
        )
        assert.equal(new Set(settled).size, settled.length)
        assert(job.slotCount <= 3)
        settledInAll += settled.length
      }
    )
    fc.assert(property, { seed: 9, numRuns: 1000 })
    assert(settledInAll > 0)
  })

  it('a node stays within its CPUs, whatever valid messages an owner sends', () => {
    const spec = { code: { hash: '0'.repeat(64), bytes: 0 }, env: [], capped: false }
    const message = fc.record({
      ...{
        type: fc.constantFrom('grant', 'grant', 'shard', 'shard', 'recall', 'ack', 'renewed'),
        slots: fc.array(small),
        shard: small,
        slot: small,
        start: small,
        received: small
      },
      ...{ sentAtMs: small, count: fc.constant(1), attempt: fc.constant(1), careful: fc.boolean() }
    })
    let runsInAll = 0
    const property = fc.property(fc.array(message, { size: 'large' }), script => {
      const node = new NodeState({ peerId: 'n', name: 'n', protocol: 1 }, { milliCpus: 2000, ramMb: 0 })
      const step = event => stepNode(node, { jobId: 'job', ...event }, 0)
      step({
        type: 'advert',
        advert: {
          jobId: 'job',
          owner: 'o',
          protocol: 1,
          serial: 1,
          state: 'running',
          needs: { milliCpus: 1000, ramMb: 0 },
          open: 9
        }
      })
      step({ type: 'message', message: { type: 'lease', epoch: 1, durationMs: 1, received: 0, sentAtMs: 0, spec } })
      step({ type: 'prepared' })
      for (const sent of script) step({ type: 'message', message: validate(OwnerMessage, { ...sent, payload }) })
      assert(node.runs.size <= 2)
      runsInAll += node.runs.size
    })
    fc.assert(property, { seed: 10, numRuns: 300 })
    assert(runsInAll > 0)
  })
})

describe('paths from peers', () => {
  it('cannot leave their folder', async () => {
    const dir = mkdtempSync(join(tmpdir(), 'burla-archive-'))
    const unpack = path =>
      unpackArchive(Readable.from([gzipSync(Buffer.concat(archiveEntry(path, false, payload)))]), join(dir, 'inside'))
    try {
      for (const path of ['../out', 'a/../../out', join(dir, 'out'), '..\\out', 'C:out', 'a//b', ''])
        await assert.rejects(unpack(path), ProtocolError, path)
      await unpack('a b/..é')
      assert.deepEqual([readdirSync(dir), existsSync(join(dir, 'inside', 'a b', '..é'))], [['inside'], true])
    } finally {
      rmSync(dir, { recursive: true })
    }
    const named = name => ({
      name,
      published: name,
      version: '1',
      archive: { hash: '0'.repeat(64), bytes: 0 },
      needs: 'nothing',
      variant: false,
      dependencies: []
    })
    assert.equal(validate(Package, named('@lab/a.b')).name, '@lab/a.b')
    for (const name of ['..', '@a/..', '@../a', 'a/b', '/a', '--flag'])
      assert.throws(() => validate(Package, named(name)), ProtocolError, name)
  })
})
