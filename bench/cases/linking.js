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

async function cpuNowAndAfterIdling(mesh) {
  const now = cpuOf(mesh)
  await sleep(idleSeconds * 1000)
  return [now, cpuOf(mesh)]
}

// The lone daemons idle beside the mesh, since that takes next to nothing from it.
await withDaemons(async loners => {
  await addOthers(loners, { token: '' })
  const measuring = cpuNowAndAfterIdling(loners)
  await withDaemons(async mesh => {
    await addOthers(mesh, {})
    await until(() => mesh.daemons.every(daemon => daemon.links === nodes - 1), LINK_MS)
    const [[linked, inAll], [lone, loneInAll]] = await Promise.all([cpuNowAndAfterIdling(mesh), measuring])
    const figures = {
      'starting and linking': [linked],
      'starting, linking and idling': [inAll],
      'lone starts': [lone],
      'lone starts, and idling': [loneInAll]
    }
    console.log(JSON.stringify(figures))
  })
})
