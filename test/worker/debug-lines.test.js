import assert from 'node:assert/strict'
import { remoteParallelMap } from 'burla-node'
import { withMesh } from '../harness/mesh.js'
import { Program, ROOT, until } from '../harness/processes.js'

describe('a worker’s debug lines', () => {
  it('reach its daemon’s log, cut to length, and stay out of the job’s output', () =>
    withMesh([{ env: { BURLA_DEBUG: 'worker' } }], async mesh => {
      const throwUnencodable = () => {
        console.error('its own line')
        const get = () => {
          throw new Error('x'.repeat(20_000))
        }
        throw Object.defineProperty(new Error('no'), 'detail', { enumerable: true, get })
      }
      const printed = []
      const options = mesh.options({ onLog: ({ text }) => printed.push(text) })
      await assert.rejects(remoteParallelMap(throwUnencodable, [0], options), { message: 'no' })
      const [line] = await until(() => /^.* burla:worker \d+ cannot encode .*(?=\n)/m.exec(mesh.daemons[0].stderr))
      assert.equal(line.length, 2000)
      assert.deepEqual(printed, ['its own line'])
    }))

  it('are passed on while the worker has no job, each as one line', async () => {
    const daemon = `
      import { PassThrough } from 'node:stream'
      import { WorkerHandle } from './src/node/runtime/worker-handle.js'
      import { encodeFrames } from './src/protocol/frames.js'
      const streams = Array.from({ length: 4 }, () => new PassThrough())
      new WorkerHandle().connect(streams)
      streams[3].write(Buffer.concat(encodeFrames({ type: 'debug', text: 'one\\ntwo' }).flat()))`
    const command = [process.execPath, '--import=tsx', '--input-type=module', '--eval', daemon]
    const { code, stderr } = await new Program(command, { cwd: ROOT, env: { ...process.env, BURLA_DEBUG: 'worker' } })
      .ended
    assert.deepEqual([code, stderr], [0, 'one two\n'])
  })
})
