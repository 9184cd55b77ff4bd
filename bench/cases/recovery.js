// On a mesh of its own, since it breaks it.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, remoteParallelMap } from '../../dist/index.mjs'
import { LocalMesh } from '../../scripts/local-mesh.js'

const mesh = await LocalMesh.start({}, {})
const starts = []
let struckAt

async function onLog({ node }) {
  if (starts.push({ node, at: performance.now() }) > 1) return
  await sleep(1500 + 1000 * Math.random())
  struckAt = performance.now()
  mesh.daemons.find(daemon => daemon.name === node).process.kill(process.argv[2])
}

async function call() {
  console.log('started')
  await sleep(3000)
  return currentCall().node
}

try {
  assert.deepEqual(await remoteParallelMap(call, [1], { apiKey: mesh.token, onLog }), [starts[1].node])
  console.log((starts[1].at - struckAt) / 1000)
} finally {
  await mesh.stop()
}
