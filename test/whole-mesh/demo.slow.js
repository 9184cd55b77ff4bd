import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { countWords, loadEmails, summarise } from '../../examples/word-stats/words.js'
import { isAlive, Program, ROOT } from '../harness/processes.js'

describe('the demo', () => {
  it('agrees with a serial run over the corpus, shares the work out and cleans up', async () => {
    const demo = new Program([process.execPath, 'examples/word-stats/demo.js', '--json'], { cwd: ROOT })
    const { summary, shares, pids, dir } = await demo.json()
    assert.deepEqual(summary, summarise(loadEmails().map(countWords)))
    assert.equal(summary.spam.emails + summary.ham.emails, 6046)
    assert.deepEqual(Object.keys(shares).sort(), ['lab-1', 'lab-2', 'lab-3'])
    assert.equal(
      Object.values(shares).reduce((a, b) => a + b),
      6046
    )
    assert.match(demo.stderr, /6,046\/6,046 done/)
    assert.deepEqual([pids.filter(isAlive), existsSync(dir)], [[], false])
  })
})
