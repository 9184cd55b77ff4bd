import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { appendFileSync, writeFileSync } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { remoteFunction, remoteParallelMap } from 'burla-node'
import { sharedMesh } from '../harness/mesh.js'
import { namesIn, newVolume, textOf } from '../harness/volumes.js'

describe('the files of calls that run side by side in one worker', () => {
  const lab = sharedMesh({ name: 'a', cpus: 1 })
  const range = count => Array.from({ length: count }, (_, at) => at)
  const map = (fn, inputs, options) =>
    remoteParallelMap(fn, inputs, lab.mesh.options({ concurrency: 20, returnExceptions: true, ...options }))
  const evenNames = count =>
    range(count / 2)
      .map(at => `${2 * at}`)
      .sort()

  /** One call fails between the two steps of another. Resolves to what the other gives, and to the notices. */
  async function failBetween({ failing = '', first = '', then = '' }) {
    const files = newVolume(lab.mesh)
    const script = lab.mesh.script(`
      const { execSync } = await import('node:child_process')
      const fs = await import('node:fs')
      const files = volume('${files.name}')
      const steps = {
        async fails() {
          await board.waitFor('begun')
          ${failing}
          throw new Error('bad')
        },
        async succeeds() {
          ${first}
          board.note('begun')
          await board.waitFor('failed')
          ${then}
          return 'good'
        }
      }
      const pool = remoteFunction(step => steps[step](), { concurrency: 2, volumes: { '/kept': files } })
      const succeeding = pool.remote('succeeds')
      await pool.remote('fails').catch(() => board.note('failed'))
      console.log(JSON.stringify(await succeeding))`)
    assert.equal(await script.json(), 'good')
    return { files, notices: script.stderr }
  }

  it('are kept apart', async () => {
    const files = newVolume(lab.mesh)
    await map(async at => {
      await writeFile(files.path(`${at}`), 'first ')
      await sleep(20 * (at % 5))
      appendFileSync(files.path(`${at}`), 'second')
      if (at % 2) throw new Error('odd')
    }, range(40))
    assert.deepEqual(
      (await files.list()).map(({ name, bytes }) => [name, bytes]),
      evenNames(40).map(name => [name, 12])
    )
  })

  it('are kept apart also when one is begun just as a neighbour ends', async () => {
    const files = newVolume(lab.mesh)
    await map(async at => {
      for (let turn = 0; turn < at % 7; turn++) await nextTurn()
      writeFileSync(files.path(`${at}`), '')
      await sleep(at % 3)
      if (at % 2) throw new Error('odd')
    }, range(400))
    assert.deepEqual(await namesIn(files), evenNames(400))
  })

  it('outlast a neighbour’s failure if another program has written them, with a notice', async () => {
    const { files, notices } = await failBetween({
      failing: `fs.writeFileSync(files.path('bad'), '')`,
      first: `execSync('echo made > made', { cwd: fs.realpathSync('/kept') })`
    })
    assert.deepEqual(await namesIn(files), ['made'])
    assert.match(notices, /cannot be told from/)
  })

  it('outlast a neighbour that has asked for the same folder', async () => {
    const { files } = await failBetween({
      failing: `files.path('out')`,
      first: `execSync('mkdir "$OUT" && echo made > "$OUT/made"', { env: { ...process.env, OUT: files.path('out') } })`
    })
    assert.deepEqual(await namesIn(files), ['out/made'])
  })

  it('outlast a neighbour that has written the same file', async () => {
    const { files } = await failBetween({
      failing: `fs.appendFileSync(files.path('log'), 'bad ')`,
      first: `fs.appendFileSync(files.path('log'), 'first ')`,
      then: `fs.appendFileSync(files.path('log'), 'then')`
    })
    assert.equal(await textOf(files, 'log'), 'first bad then')
  })

  it('are undone for a failed call if a neighbour has only asked for their path', async () => {
    const { files, notices } = await failBetween({
      failing: `fs.writeFileSync(files.path('bad'), '')`,
      first: `files.path('bad')`
    })
    assert.deepEqual(await namesIn(files), [])
    assert.doesNotMatch(notices, /cannot be told from/)
  })

  it('can go in a folder that was still empty when a neighbour failed', async () => {
    const { files } = await failBetween({
      first: `fs.mkdirSync('/kept/out')`,
      then: `fs.writeFileSync('/kept/out/made', '')`
    })
    assert.deepEqual(await namesIn(files), ['out/made'])
  })

  it('are all undone for a call that fails alone, whatever program has written them', async () => {
    const files = newVolume(lab.mesh)
    const write = name => {
      execFileSync('touch', [name], { cwd: files.path('unused').replace(/unused$/, '') })
      if (name === 'bad') throw new Error(name)
    }
    const pool = remoteFunction(write, lab.mesh.options({ concurrency: 2 }))
    await assert.rejects(pool.remote('bad'), /bad/)
    await pool.remote('good')
    await pool.close()
    assert.deepEqual(await namesIn(files), ['good'])
  })
})
