import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, truncateSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { inputsFile, QueueFiles } from '../../../src/node/queues/files.js'
import { Ledger } from '../../../src/node/queues/ledger.js'
import { PendingJob } from '../../../src/node/queues/pending-job.js'
import { Space } from '../../../src/node/queues/space.js'
import { encodeRecord } from '../../../src/protocol/queues/records.js'
import { CellList } from '../../../src/protocol/values/cell-list.js'
import { packCells, unpackCells } from '../../../src/protocol/values/cells.js'

const range = length => Array.from({ length }, (_, at) => at)

describe('a queue’s ledger', () => {
  let dir
  beforeEach(() => (dir = mkdtempSync(join(tmpdir(), 'burla-ledger-'))))
  afterEach(() => rmSync(dir, { recursive: true, force: true }))

  /** Each job is given as the number of inputs in each of its records. `inputs` lists them all, as the owner numbers them. */
  function ledgerOf(...recordsOfJobs) {
    const files = new QueueFiles(dir, new Space('node', 1, () => {}))
    const recorded = []
    const unreadable = []
    const ledger = new Ledger(false, {
      record: (job, entry) => recorded.push({ job, entry }),
      onUnreadable: job => unreadable.push(job)
    })
    const inputs = []
    const jobs = recordsOfJobs.map((counts, at) => {
      const id = `${at}`.padStart(28, '0')
      let total = 0
      for (const count of counts) {
        const cells = range(count).map(offset => `${id} ${total + offset}`)
        files.append(inputsFile(id), encodeRecord({ type: 'inputs', count, payload: packCells(cells) }))
        inputs.push(...cells)
        total += count
      }
      const inputBytes = files.sizeOf(inputsFile(id))
      const job = new PendingJob(id, { total, base: ledger.reserve(total), inputBytes, spread: false }, files)
      ledger.add(job)
      return job
    })
    return { ledger, jobs, inputs, recorded, unreadable }
  }

  it('reads shards from the disk in any order, and takes each result to its own job and index', () => {
    const { ledger, inputs, recorded } = ledgerOf([3, 1, 4], [1], [2, 5])
    const place = fc.nat(inputs.length - 1)
    const property = fc.property(place, place, (one, other) => {
      const start = Math.min(one, other)
      const count = Math.abs(one - other) + 1
      const wanted = inputs.slice(start, start + count)
      const named = (job, index, count) => range(count).map(at => `${job} ${index + at}`)
      assert.equal(ledger.fit(start, count), count)
      const { payload: cells, parts } = ledger.pack(start, count)
      const payload = CellList.of(cells, count).toPayload()
      assert.deepEqual(unpackCells(payload, count), wanted)
      assert.deepEqual(
        parts.flatMap(part => named(part.job, part.index, part.count)),
        wanted
      )
      assert.ok(ledger.agrees(start, parts))
      if (start > 0) assert.ok(!ledger.agrees(start - 1, parts))
      ledger.onResults({ nodeName: 'node', start, count, payload })
      const records = recorded.splice(0)
      assert.deepEqual(
        records.flatMap(({ job, entry }) => named(job.id, entry.start, entry.count)),
        wanted
      )
      assert.deepEqual(
        records.flatMap(({ entry }) => unpackCells(entry.payload, entry.count)),
        wanted
      )
    })
    fc.assert(property, { seed: 15, numRuns: 200 })
  })

  it('estimates the size of inputs without the disk', () => {
    const { ledger, jobs } = ledgerOf([4], [2])
    const [first, second] = jobs.map(job => job.admission.inputBytes)
    rmSync(dir, { recursive: true })
    assert.equal(ledger.bytesOf(0, 6), first + second)
    assert.equal(ledger.bytesOf(2, 3), Math.ceil((first + second) / 2))
  })

  it('keeps a job whose inputs are damaged out of other jobs’ shards, and reports it', async () => {
    const { ledger, jobs, unreadable } = ledgerOf([2], [2], [2])
    truncateSync(join(dir, inputsFile(jobs[1].id)), 10)
    assert.deepEqual([ledger.fit(0, 6), ledger.fit(2, 4)], [2, 1])
    await nextTurn()
    assert.deepEqual(new Set(unreadable), new Set([jobs[1]]))
  })
})
