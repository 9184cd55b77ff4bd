import assert from 'node:assert/strict'
import { JobCancelledError, JobNotFoundError } from '../../src/protocol/errors.js'
import { answerWith, OpenQuestions } from '../../src/protocol/questions.js'

describe('asking by id', () => {
  const questions = new OpenQuestions()
  /** Replies are copied as they are between threads. */
  const ask = (id, work) =>
    questions.ask(id, () => answerWith(work, reply => questions.receive(id, structuredClone(reply))))

  it('gives each question its own answer, in whatever order the answers come', async () => {
    let answerFirst
    const first = ask(1, () => new Promise(resolve => (answerFirst = resolve)))
    assert.equal(await ask(2, async () => 'two'), 'two')
    answerFirst('one')
    assert.equal(await first, 'one')
  })

  it('rejects with the class and message of the error at the other end', async () => {
    const asking = ask(1, () => Promise.reject(new JobNotFoundError('no such job.')))
    await assert.rejects(asking, new JobNotFoundError('no such job.'))
    await assert.rejects(asking, JobNotFoundError)
  })

  it('rejects if the question or its answer cannot be sent', async () => {
    const unsendable = () => {}
    await assert.rejects(
      questions.ask(1, () => structuredClone(unsendable)),
      { name: 'DataCloneError' }
    )
    await assert.rejects(
      ask(2, async () => unsendable),
      { name: 'BurlaError', message: /could not be cloned/ }
    )
  })

  it('drops an answer that comes after its question was given up', async () => {
    const reason = new JobCancelledError('stopped.')
    const asking = questions.ask(1, () => {})
    questions.giveUp(1, reason)
    questions.receive(1, { value: 'late' })
    await assert.rejects(asking, error => error === reason)
    assert.equal(await ask(1, async () => 'new'), 'new')
  })
})
