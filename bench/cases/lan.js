// node lan.js NODES WORKERS CALLS ROUNDS: daemons in network namespaces, and a pool whose workers take CALLS at once in all.
import { readFileSync } from 'node:fs'
import { withLan } from '../../test/harness/lan.js'
import { until } from '../../test/harness/processes.js'
import { cpuSeconds, memoryMb } from './proc.js'

const [nodes, workers, calls, rounds] = process.argv.slice(2).map(Number)
const FILL_SECONDS = 420

/** Every call waits for the same moment, so a round that is short of a slot takes 6 s or more. All hosts share one clock. */
const SCRIPT = `
  const pool = remoteFunction(async end => {
    const startedAt = Date.now()
    await new Promise(resolve => setTimeout(resolve, end - startedAt))
    return { startedAt, end, worker: currentCall().node + ' ' + process.pid }
  }, { minContainers: ${workers}, maxContainers: ${workers}, concurrency: ${calls / workers} })
  async function fill() {
    const calledAt = Date.now()
    const calls = await pool.map(new Array(${calls}).fill(calledAt + 6000))
    const isFull = new Set(calls.map(call => call.worker)).size === ${workers} && calls.every(call => call.startedAt < call.end)
    return { isFull, seconds: (Math.max(...calls.map(call => call.startedAt)) - calledAt) / 1000 }
  }
  while (!(await fill()).isFull);
  const times = []
  while (times.length < ${rounds}) times.push((await fill()).seconds)
  console.log(JSON.stringify(times))`

await withLan(nodes + 1, {}, async (lan, laptop, first, ...others) => {
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => lan.stop().finally(() => process.exit(130)))
  lan.pinNeighbours()
  // unshare passes no other signal on.
  lan.stopSignal = 'SIGKILL'
  // As on a machine of its own, each gets a share of the CPU beside its workers, and sees no other's processes.
  for (const host of lan.hosts) host.node.splice(-1, 0, 'setsid', 'unshare', '--pid', '--kill-child', '--mount-proc')
  const flags = at => ['--name', `host-${at}`, '--cpus', `${workers / nodes}`, '--ram', '4']
  const startedAt = performance.now()
  const secondsUntil = async links => {
    await until(() => lan.daemons.every(daemon => daemon.links >= links), 240_000)
    return [(performance.now() - startedAt) / 1000]
  }
  await lan.join(first, flags(0))
  await Promise.all(others.map((host, at) => lan.join(host, [lan.token, ...flags(at + 1)])))
  const formed = {
    'until every node has joined': await secondsUntil(1),
    'until all pairs are linked': await secondsUntil(nodes - 1)
  }
  const pids = lan.daemons.map(({ process: { pid } }) => parseInt(readFileSync(`/proc/${pid}/task/${pid}/children`)))
  formed['CPU seconds of a daemon by then'] = pids.map(cpuSeconds)
  formed['resident MB of a daemon'] = pids.map(pid => memoryMb(pid, 'VmRSS'))
  const script = lan.scriptOn(laptop, SCRIPT, {}, { timeout: FILL_SECONDS * 1000 })
  await script.ended
  const filled = script.process.killed
    ? { [`MISSED: the pool had not run its rounds after ${FILL_SECONDS} s`]: [] }
    : { 'until all calls have started': await script.json() }
  console.log(JSON.stringify({ ...formed, ...filled }))
})
