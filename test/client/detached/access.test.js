import assert from 'node:assert/strict'
import { StoredJobs } from '../../../src/client/detached/access.js'
import { asTransient, JobNotFoundError, WaitTimeoutError } from '../../../src/protocol/errors.js'
import { packCells } from '../../../src/protocol/values/cells.js'

const ID = '0'.repeat(28)
const status = { id: ID, single: true, total: 1, done: 0, failed: 0 }
const RUNNING = { status: { ...status, state: 'running' }, entries: [], cursor: [], more: false }
const DONE = {
  ...RUNNING,
  status: { ...status, state: 'done', done: 1, endedMs: 1 },
  entries: [{ type: 'results', start: 0, count: 1, node: 'node', payload: packCells([42]) }]
}

/** Its mesh gives these answers in turn, and then the last one for ever. */
function jobsAnswering(...answers) {
  return new StoredJobs(async () => {
    const answer = answers.length > 1 ? answers.shift() : answers[0]
    if (answer instanceof Error) throw answer
    return answer
  })
}

describe('waiting for a detached job', () => {
  const away = asTransient(new JobNotFoundError('not found'))

  it('outlasts an outage of the nodes that keep it', async () => {
    assert.equal(await jobsAnswering(RUNNING, away, DONE).get(ID, {}), 42)
  })

  it('fails if the job has gone for good, though the error has the same words', async () => {
    const gone = new JobNotFoundError(away.message)
    await assert.rejects(jobsAnswering(RUNNING, gone, DONE).get(ID, {}), error => error === gone)
  })

  it('fails if the job has never been seen', async () => {
    await assert.rejects(jobsAnswering(away, DONE).get(ID, {}), error => error === away)
  })

  it('keeps to its timeout during an outage', async () => {
    await assert.rejects(jobsAnswering(RUNNING, away).get(ID, { timeoutMs: 100 }), WaitTimeoutError)
  })
})
