import assert from 'node:assert/strict'
import fc from 'fast-check'
import { Causes } from '../../src/owner/trace/causes.js'
import { Timeline } from '../../src/owner/trace/timeline.js'
import { Trace } from '../../src/owner/trace/trace.js'
import { Board } from '../../src/node/watch/board.js'
import { validate } from '../../src/protocol/messages/fields.js'
import { Report, TRACE_LIMITS } from '../../src/protocol/messages/watch.js'
import { encodeValue } from '../../src/protocol/values/cells.js'

const AUTHOR = { owner: '1'.repeat(40), ownerName: 'laptop' }
const newTrace = () => new Trace({ id: 'abcdefgh', kind: 'map', needs: { milliCpus: 1000, ramMb: 0 } })
const thrown = error => ({ cause: 'threw', payload: encodeValue(error, 'thrown') })
const log = text => ({ stream: 'stdout', payload: Buffer.from(`${text}\n`) })

describe('a trace', () => {
  it('keeps any number of shards in few spans, with every input counted and a long shard by itself', () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 64 }), fc.integer({ min: 0, max: 19_999 }), (rows, slowAt) => {
        const timeline = new Timeline()
        const ends = new Array(rows).fill(0)
        for (let at = 0; at < 20_000; at++) {
          const [row, busyMs] = [at % rows, at === slowAt ? 600_000 : 5 + (at % 37)]
          const times = { startMs: ends[row], endMs: (ends[row] += busyMs), busyMs }
          timeline.add({
            node: 'a',
            row,
            kind: at % 5 ? 'done' : 'failed',
            ...times,
            shards: 1,
            inputs: 3,
            firstInput: at
          })
          assert(timeline.spans.length <= TRACE_LIMITS.spans)
        }
        assert.equal(
          timeline.spans.reduce((sum, span) => sum + span.inputs, 0),
          60_000
        )
        assert.equal(timeline.spans.find(span => span.firstInput === slowAt).shards, 1)
      }),
      { seed: 4, numRuns: 15 }
    )
  })

  it('groups errors that differ in numbers, paths and quoted names, and has few groups', () => {
    const causes = new Causes()
    for (let at = 0; at < 100; at++) {
      causes.add(
        thrown(new RangeError(`can't read /data/${'x'.repeat(at)} at row ${at}: "${'y '.repeat(at)}"`)),
        at,
        'a'
      )
      causes.add({ cause: 'timeout' }, at, `node-${at % 2}`)
      causes.add(thrown(new Error('z'.repeat(at))), at, 'a')
    }
    const [first, second] = causes.all
    assert.deepEqual(
      [first.name, first.count, second.name, second.nodes],
      ['RangeError', 100, 'FunctionTimeoutError', ['node-0', 'node-1']]
    )
    assert.deepEqual(
      [causes.all.length, causes.all.at(-1).name, causes.all.at(-1).count],
      [TRACE_LIMITS.causes, 'Other errors', 83]
    )
  })

  it('keeps, also on a node, the latest output and that of a failed input, once each', () => {
    const [trace, board] = [newTrace(), new Board(() => true)]
    let sent = 0
    const report = from => {
      const made = validate(Report, trace.report(AUTHOR, from))
      board.post(made)
      sent = made.logCount
    }
    for (let at = 0; at < 30_000; at++) {
      trace.log(log(`line ${at}`), at, 'a')
      if (at === 7) trace.fail(thrown(new Error('no')), at, 'a')
      if (at % 1000 === 999) report(at === 28_999 ? 0 : sent)
    }
    const indexes = board.reportsOf('abcdefgh')[0].logs.map(entry => entry.index)
    assert.deepEqual([indexes[0], indexes.at(-1), new Set(indexes).size], [7, 29_999, indexes.length])
    assert(indexes[1] > 20_000)
  })

  it('gives way on a node to later ones, unless its job still waits', () => {
    const board = new Board(() => true)
    const waiting = newTrace().report(AUTHOR, 0)
    board.post(waiting)
    for (let at = 0; at < 1000; at++) {
      const trace = newTrace()
      trace.standing.state = 'done'
      board.post(trace.report(AUTHOR, 0))
    }
    assert.deepEqual([board.summaries().length, board.summaries()[0].part], [200, waiting.summary.part])
  })
})
