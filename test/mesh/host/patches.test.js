import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { PassThrough } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { buildSync } from 'esbuild'
import { patched } from '../../../scripts/libp2p-patches.js'
import { ROOT } from '../../harness/processes.js'

function loadPatched(resolveDir, file) {
  const stdin = { contents: patched(readFileSync(join(resolveDir, file), 'utf8')), resolveDir }
  const [{ text }] = buildSync({ stdin, bundle: true, platform: 'node', write: false }).outputFiles
  const module = {}
  new Function('module', 'require', text)(module, createRequire(import.meta.url))
  return module.exports
}

describe('libp2p’s TLS, as the build patches it', () => {
  it('gives a slow reader every record that came before the socket ended', async () => {
    const { streamToIt } = loadPatched(join(ROOT, 'node_modules/@libp2p/tls/dist/src'), 'utils.js')
    const socket = new PassThrough()
    const { source } = streamToIt(socket)
    for (const record of 'abcd') {
      socket.write(record)
      await nextTurn()
    }
    socket.end()
    await nextTurn()
    let read = ''
    for await (const records of source) {
      read += Buffer.from(records.subarray())
      await nextTurn()
    }
    assert.equal(read, 'abcd')
  })
})
