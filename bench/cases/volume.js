// One 2 GB file over one hop, in MB/s: from a client to a node and back, or with `bare` on a plain libp2p stream.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { closeSync, fsyncSync, openSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { CLI, LocalMesh } from '../../scripts/local-mesh.js'
import { memoryMb } from './proc.js'

const MIB = 2 ** 20
const BYTES = 2048 * MIB

async function rateOf(action) {
  const startedAt = performance.now()
  await action()
  return BYTES / 1000 / (performance.now() - startedAt)
}

function writeRandom(path) {
  const file = openSync(path, 'w')
  for (let at = 0; at < BYTES; at += MIB) writeSync(file, randomBytes(MIB))
  fsyncSync(file)
  closeSync(file)
}

async function throughVolume() {
  const mesh = await LocalMesh.start({})
  try {
    process.env.BURLA_HOME = join(mesh.dir, 'client')
    const { volume } = await import('../../dist/index.mjs')
    const [files, source] = [volume('bench', { apiKey: mesh.token }), join(mesh.dir, 'source')]
    writeRandom(source)
    await files.list()
    const rates = { put: await rateOf(() => files.put(source)), get: await rateOf(() => files.fetch('source')) }
    execFileSync('cmp', [source, await files.fetch('source')])
    await files.put(source)
    const status = [process.execPath, [CLI, 'status', '--json'], { env: mesh.clientEnvironment() }]
    const { volumeBytesReceived, volumeBytesSent } = JSON.parse(execFileSync(...status)).nodes[0].counters
    assert(volumeBytesReceived >= BYTES && volumeBytesSent >= BYTES)
    return {
      figure: Math.min(rates.put, rates.get),
      'peak MB of the client': memoryMb(process.pid, 'VmHWM'),
      'peak MB of the node': memoryMb(mesh.daemons[0].process.pid, 'VmHWM'),
      'bytes moved by a second put and fetch': volumeBytesReceived + volumeBytesSent - 2 * BYTES
    }
  } finally {
    await mesh.stop()
  }
}

async function throughStream() {
  const send = await (await import('./bare-pipeline.js')).startSink()
  return rateOf(async () => assert.equal(await send(randomBytes(MIB), BYTES / MIB), BYTES))
}

console.log(JSON.stringify(await (process.argv[2] === 'bare' ? throughStream() : throughVolume())))
process.exit(0)
