// Five new nodes in one mesh, with no job: each daemon's resident MB, and its share of a core over 30 s.
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalMesh } from '../../scripts/local-mesh.js'
import { cpuSeconds, memoryMb } from './proc.js'

const SECONDS = 30
const mesh = await LocalMesh.start({}, {}, {}, {}, {})
try {
  const pids = mesh.daemons.map(daemon => daemon.process.pid)
  await sleep(SECONDS * 1000)
  const before = pids.map(cpuSeconds)
  await sleep(SECONDS * 1000)
  const percent = pids.map((pid, at) => (100 * (cpuSeconds(pid) - before[at])) / SECONDS)
  console.log(JSON.stringify({ 'resident MB': pids.map(pid => memoryMb(pid, 'VmRSS')), '% of a core': percent }))
} finally {
  await mesh.stop()
}
