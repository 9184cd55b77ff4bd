// What takes longer, with time-outs and stragglers, is in bad-nodes.slow.js.
import assert from 'node:assert/strict'
import { sharedMesh } from '../harness/mesh.js'

describe('a mesh with a bad node', () => {
  const lab = sharedMesh({ name: 'bad', cpus: 1 }, { name: 'good', cpus: 1 })

  it('names the node whose calls throw and leaves it out, and no input fails', async () => {
    const { code, stdout, stderr } = await lab.mesh.script(`
      const write = process.stderr.write.bind(process.stderr)
      process.stderr.write = text => (text.includes('left out') && board.note('named'), write(text))
      async function* untilNamed() {
        for (let x = 0; !board.has('named'); x++) yield x
      }
      const double = async x => {
        if (currentCall().node === 'bad') throw new Error('EIO')
        await new Promise(resolve => setTimeout(resolve, 20))
        return x * 2
      }
      const results = []
      for await (const y of remoteParallelStream(double, untilNamed(), { retries: 1 })) results.push(y)
      console.log(results.length > 0 && results.every((y, x) => y === x * 2))`).ended
    assert.deepEqual([code, stdout], [0, 'true\n'], stderr)
    assert.match(stderr, /^burla-node: bad is left out: its calls keep failing, and \d+ of them have since succeeded/m)
  })

  it('runs each retry on the other node, and leaves none out for inputs that fail once anywhere', async () => {
    const script = lab.mesh.script(`
      const flaky = x => {
        const { node, attempt } = currentCall()
        board.note(String(x), node)
        if (attempt === 1) throw new Error('not yet')
        return attempt
      }
      console.log((await remoteParallelMap(flaky, Array(12).keys(), { retries: 1 })).join(''))`)
    const { stdout, stderr } = await script.ended
    assert.equal(stdout, '222222222222\n')
    assert.doesNotMatch(stderr, /left out/)
    for (const input of script.board.names()) assert.deepEqual(script.board.notes(input).sort(), ['bad', 'good'])
  })
})
