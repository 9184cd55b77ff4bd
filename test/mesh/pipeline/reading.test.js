import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { pipe } from 'it-pipe'
import * as v from 'valibot'
import { decodeFrames, deliverTo, limitRate, validateMessages } from '../../../src/mesh/pipeline/reading.js'
import { encodeFrames } from '../../../src/protocol/frames.js'

const bytesOf = (...messages) => Buffer.concat(messages.flatMap(message => encodeFrames(message, 7)).flat())
const batch = (messages, mayPause = true) => ({ messages, mayPause })

/** Every batch that a stage gives, and the error that ends it. */
async function run(stage, inputs, onBatch = () => {}) {
  const batches = []
  try {
    for await (const one of stage(inputs)) {
      batches.push(one)
      onBatch(one)
    }
  } catch (error) {
    return { batches, error }
  }
  return { batches }
}

describe('reading a channel', () => {
  describe('decodeFrames', () => {
    it('gives one batch for each read, be it a list or a bare chunk', async () => {
      const bytes = bytesOf({ type: 'a' }, { type: 'b' })
      const stage = decodeFrames(0)
      assert.deepEqual(await run(stage, [bytes.subarray(0, 3), [bytes.subarray(3, 9), bytes.subarray(9)]]), {
        batches: [batch([]), batch([{ type: 'a' }, { type: 'b' }])]
      })
    })

    it('passes on the messages before a bad frame, and none after it', async () => {
      const bytes = bytesOf({ type: 'a' }, { type: 'large', payload: Buffer.alloc(11) }, { type: 'b' })
      const { batches, error } = await run(decodeFrames(10), [[bytes]])
      assert.deepEqual([batches, error.code], [[batch([{ type: 'a' }], false)], 'PROTOCOL'])
    })
  })

  describe('limitRate', () => {
    /** At 100 messages a second. Each read is `[atMs, count, mayPause]`, and the log has counts and pauses in order. */
    async function logOf(reads, handlingMs = 0) {
      const log = []
      let nowMs = 0
      const clock = { nowMs: () => nowMs, sleep: async ms => log.push(`${ms} ms`) }
      function* source() {
        for (const [atMs, count, mayPause] of reads) {
          nowMs = atMs
          yield batch(Array(count).fill('message'), mayPause)
        }
      }
      await run(limitRate(100, clock), source(), ({ messages }) => {
        log.push(messages.length)
        nowMs += handlingMs
      })
      return log
    }

    it('never pauses at or under the limit', async () => {
      assert.deepEqual(
        await logOf([
          [0, 60],
          [900, 40],
          [1000, 100]
        ]),
        [60, 40, 100]
      )
    })

    it('passes a burst on whole, and then pauses until the rate is down to the limit', async () => {
      assert.deepEqual(
        await logOf([
          [0, 60],
          [200, 90],
          [1500, 1]
        ]),
        [60, 90, '1300 ms', 1]
      )
    })

    it('does not pause after a batch that allows none', async () => {
      assert.deepEqual(
        await logOf([
          [0, 150, false],
          [0, 50]
        ]),
        [150, 50, '2000 ms']
      )
    })

    it('counts the time that later stages took', async () => {
      assert.deepEqual(await logOf([[0, 150]], 1000), [150, '500 ms'])
      assert.deepEqual(await logOf([[0, 150]], 2000), [150])
    })
  })

  describe('validateMessages', () => {
    const schema = v.object({ type: v.literal('good') })
    const good = { type: 'good' }
    const bad = { type: 'bad' }

    it('passes on only what the schema names, and keeps empty batches', async () => {
      const inputs = [batch([{ ...good, extra: 1 }], false), batch([])]
      assert.deepEqual(
        await run(
          validateMessages(schema, () => true),
          inputs
        ),
        { batches: [batch([good], false), batch([])] }
      )
    })

    it('passes on the messages before an invalid one, and none after it', async () => {
      const { batches, error } = await run(
        validateMessages(schema, () => true),
        [batch([good, bad, good])]
      )
      assert.deepEqual([batches, error.code], [[batch([good], false)], 'PROTOCOL'])
    })

    it('finds no fault once nobody listens', async () => {
      let isListening = true
      const stage = validateMessages(schema, () => isListening)
      const outcome = await run(stage, [batch([good, bad]), batch([bad, good])], () => (isListening = false))
      assert.deepEqual(outcome, { batches: [batch([good], false)] })
    })
  })

  describe('deliverTo', () => {
    it('follows a change of receiver in the middle of a batch', async () => {
      const log = []
      const handingOn = (name, next) => ({
        onMessage: message => {
          log.push(`${name} ${message}`)
          receiver = next
        }
      })
      let receiver = handingOn('first', handingOn('second', undefined))
      await deliverTo(() => receiver)([batch([1, 2, 3])])
      assert.deepEqual(log, ['first 1', 'second 2'])
    })

    it('tells of bytes that completed no message', async () => {
      const log = []
      const receiver = { onMessage: message => log.push(message), onBytes: () => log.push('bytes') }
      await deliverTo(() => receiver)([batch([]), batch([1])])
      assert.deepEqual(log, ['bytes', 1])
    })

    it('waits for a busy receiver, at the first batch that allows a pause', async () => {
      const log = []
      let release
      const busy = new Promise(resolve => (release = resolve))
      const receiver = { onMessage: message => log.push(message), ready: () => busy }
      const delivering = deliverTo(() => receiver)([batch([1], false), batch([2]), batch([3])])
      await nextTurn()
      assert.deepEqual(log, [1, 2])
      release()
      await delivering
      assert.deepEqual(log, [1, 2, 3])
    })
  })

  it('delivers just the messages before the first fault, wherever the bytes are cut (property)', async () => {
    const schema = v.object({ type: v.literal('good'), count: v.number(), payload: v.optional(v.instance(Buffer)) })
    const message = fc.record(
      {
        type: fc.constant('good'),
        count: fc.nat(),
        payload: fc.uint8Array({ minLength: 1, maxLength: 60 }).map(Buffer.from)
      },
      { requiredKeys: ['type', 'count'], noNullPrototype: true }
    )
    const fault = fc.constantFrom(undefined, Buffer.alloc(8, 0xff), bytesOf({ type: 'bad' }))
    const cuts = fc.array(fc.array(fc.nat(30), { maxLength: 3 }), { size: 'medium' })
    const property = fc.asyncProperty(fc.array(message), fault, cuts, async (messages, faultyBytes, lengths) => {
      const tail = faultyBytes ? [faultyBytes, bytesOf(...messages)] : []
      const bytes = Buffer.concat([bytesOf(...messages), ...tail])
      let at = 0
      const reads = [...lengths, [bytes.length]].map(read => read.map(length => bytes.subarray(at, (at += length))))
      const delivered = []
      const receiver = { onMessage: one => delivered.push(one) }
      const code = await pipe(
        reads,
        decodeFrames(60),
        limitRate(1000),
        validateMessages(schema, () => true),
        deliverTo(() => receiver)
      ).catch(error => error.code)
      assert.deepEqual([delivered, code], [messages, faultyBytes && 'PROTOCOL'])
    })
    await fc.assert(property, { seed: 5, numRuns: 300 })
  })
})
