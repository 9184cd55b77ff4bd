// node linking.js NODES IDLE_SECONDS: the CPU seconds of daemons that start, link and idle, and of as many that start alone.
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalMesh } from '../../scripts/local-mesh.js'
import { until } from '../../test/harness/processes.js'
import { cpuSeconds } from './proc.js'

const [nodes, idleSeconds] = process.argv.slice(2).map(Number)
const LINK_MS = 120_000

const cpuOf = mesh => mesh.daemons.reduce((sum, daemon) => sum + cpuSeconds(daemon.process.pid), 0)

async function withDaemons(measure) {
  const mesh = await LocalMesh.start({})
  try {
    return await measure(mesh)
  } finally {
    await mesh.stop()
  }
}

const addOthers = (mesh, node) => Promise.all(Array.from({ length: nodes - 1 }, () => mesh.add(node)))

// The first start of a build fills the code cache.
await withDaemons(() => sleep(1000))

const lone = await withDaemons(async mesh => {
  await addOthers(mesh, { token: '' })
  const started = cpuOf(mesh)
  await sleep(idleSeconds * 1000)
  return { 'lone starts': [started], 'lone starts, and idling': [cpuOf(mesh)] }
})

const linked = await withDaemons(async mesh => {
  await addOthers(mesh, {})
  await until(() => mesh.daemons.every(daemon => daemon.links === nodes - 1), LINK_MS)
  const whenLinked = cpuOf(mesh)
  await sleep(idleSeconds * 1000)
  return { 'starting and linking': [whenLinked], 'starting, linking and idling': [cpuOf(mesh)] }
})

console.log(JSON.stringify({ ...linked, ...lone }))
