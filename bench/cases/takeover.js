// From a signal to a job's owner until another node owns it, has a second copy, and is getting results.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { remoteFunction } from '../../dist/index.mjs'
import { LocalMesh } from '../../scripts/local-mesh.js'

const mesh = await LocalMesh.start({}, {}, {})
try {
  const inputs = Array.from({ length: 150 }, (_, x) => x)
  const job = await remoteFunction(x => sleep(100, x * 2), { apiKey: mesh.token }).spawnMap(inputs)
  const statusOnce = async test => {
    for (; ; await sleep(50)) {
      const status = await job.status()
      if (test(status)) return status
    }
  }
  const before = await statusOnce(({ done }) => done >= 30)
  const startedAt = performance.now()
  mesh.daemons.find(daemon => daemon.name === before.owner).process.kill(process.argv[2])
  const taken = await statusOnce(({ epoch, keepers }) => epoch > before.epoch && keepers.length === 2)
  await statusOnce(({ done }) => done > taken.done)
  const seconds = (performance.now() - startedAt) / 1000
  assert.deepEqual(
    await job.get(),
    inputs.map(x => x * 2)
  )
  console.log(seconds)
} finally {
  await mesh.stop()
}
