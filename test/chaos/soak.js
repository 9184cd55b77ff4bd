// npm run soak: a daemon's memory, handles and DHT store over 1,000 jobs in a row, after 200 to warm up.
import assert from 'node:assert/strict'
import { readdirSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { withMesh } from '../harness/mesh.js'

const JOBS_PER_CLIENT = 50

/** Mostly plain jobs, but in each client also ones that fail, crash, are cancelled, or last long enough for the DHT. */
const CLIENT = `
  const pause = ms => new Promise(resolve => setTimeout(resolve, ms))
  for (let job = 0; job < ${JOBS_PER_CLIENT} - 4; job++) {
    const results = await remoteParallelMap(x => x * job, Array.from({ length: 100 }, (_, x) => x))
    if (results[99] !== 99 * job) throw new Error('wrong result')
  }
  await remoteParallelMap(() => pause(1500), [1, 2])
  await remoteParallelMap(() => { throw new Error('no') }, [1], { returnExceptions: true })
  await remoteParallelMap(() => process.exit(), [1], { returnExceptions: true })
  await remoteParallelMap(() => pause(1e6), [1], { signal: AbortSignal.timeout(100) }).catch(() => {})`

// Collecting garbage before each look shows what the daemon holds, not what it has yet to let go of.
const COLLECTING = [
  process.execPath,
  '--expose-gc',
  '--import',
  'data:text/javascript,process.on("SIGUSR2", () => gc())'
]

await withMesh([{ node: COLLECTING }, {}], async mesh => {
  const [daemon] = mesh.daemons
  const rows = []
  for (let jobs = 200; jobs <= 1200; jobs += 200) {
    for (let client = 0; client < 200 / JOBS_PER_CLIENT; client++) await mesh.script(CLIENT).output()
    await sleep(1000)
    daemon.process.kill('SIGUSR2')
    const { rssMb, heapMb, handles, workers, dhtRecords } = (await mesh.status()).nodes[0].counters
    const descriptors = process.platform === 'linux' ? readdirSync(`/proc/${daemon.process.pid}/fd`).length : 0
    rows.push({ jobs, rssMb, heapMb, handles, descriptors, workers, dhtRecords })
  }
  console.table(rows)
  const [first, last] = [rows[0], rows.at(-1)]
  const allowed = { rssMb: 0.2 * first.rssMb, heapMb: 4, handles: 4, descriptors: 4, workers: 0, dhtRecords: 0 }
  for (const [name, slack] of Object.entries(allowed))
    assert(last[name] <= first[name] + slack, `${name} grew from ${first[name]} to ${last[name]}`)
})
