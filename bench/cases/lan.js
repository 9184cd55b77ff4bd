// node lan.js NODES WORKERS CALLS ROUNDS: daemons in network namespaces, and a pool whose workers take CALLS at once in all.
import assert from 'node:assert/strict'
import { withLan } from '../../test/harness/lan.js'
import { until } from '../../test/harness/processes.js'

const [nodes, workers, calls, rounds] = process.argv.slice(2).map(Number)

/** Every call waits for the same moment, so none ends before all have started. All hosts share one clock. */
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
    return isFull && (Math.max(...calls.map(call => call.startedAt)) - calledAt) / 1000
  }
  while (!(await fill()));
  const times = []
  while (times.length < ${rounds}) times.push(await fill())
  console.log(JSON.stringify(times))`

await withLan(nodes + 1, {}, async (lan, laptop, first, ...others) => {
  process.once('SIGINT', () => lan.stop().finally(() => process.exit(130)))
  // unshare passes no other signal on.
  lan.stopSignal = 'SIGKILL'
  // As on a machine of its own, each gets a share of the CPU beside its workers, and sees no other's processes.
  for (const host of lan.hosts) host.node.splice(-1, 0, 'setsid', 'unshare', '--pid', '--kill-child', '--mount-proc')
  const flags = at => ['--name', `host-${at}`, '--cpus', `${workers / nodes}`, '--ram', '4']
  const linksOf = ({ events }) =>
    events.reduce((sum, { event }) => sum + ({ 'node-joined': 1, 'node-left': -1 }[event] ?? 0), 0)
  const startedAt = performance.now()
  const secondsUntil = async links => {
    await until(() => lan.daemons.every(daemon => linksOf(daemon) >= links), 240_000)
    return [(performance.now() - startedAt) / 1000]
  }
  await lan.join(first, flags(0))
  await Promise.all(others.map((host, at) => lan.join(host, [lan.token, ...flags(at + 1)])))
  const formed = {
    'until every node has joined': await secondsUntil(1),
    'until all pairs are linked': await secondsUntil(nodes - 1)
  }
  const times = await lan.scriptOn(laptop, SCRIPT, {}, { timeout: 420_000 }).json()
  assert(times.every(Boolean), 'not every slot stayed warm')
  console.log(JSON.stringify({ ...formed, 'until all calls have started': times }))
})
