// node lan.js NODES SLOTS ROUNDS: daemons in network namespaces, each slot with a worker process of its own.
import assert from 'node:assert/strict'
import { withLan } from '../../test/harness/lan.js'

const [nodes, slots, rounds] = process.argv.slice(2).map(Number)

/** Every call waits for the same moment, so none ends before all have started. All hosts share one clock. */
const SCRIPT = `
  const pool = remoteFunction(async until => {
    const startedAt = Date.now()
    await new Promise(resolve => setTimeout(resolve, until - startedAt))
    return [startedAt, process.pid]
  }, { minContainers: ${slots}, maxContainers: ${slots} })
  const times = []
  for (let tries = 0, isWarm = false; times.length < ${rounds} && tries < 40; tries++) {
    const calledAt = Date.now()
    const calls = await pool.map(new Array(${slots}).fill(calledAt + (isWarm ? 4000 : 10_000)))
    if (isWarm) times.push([Math.max(...calls.map(([at]) => at)) - calledAt, new Set(calls.map(([, pid]) => pid)).size])
    isWarm ||= new Set(calls.map(([, pid]) => pid)).size === ${slots}
  }
  console.log(JSON.stringify(times))`

await withLan(nodes + 1, {}, async (lan, laptop, first, ...others) => {
  const flags = at => ['--name', `host-${at}`, '--cpus', `${slots / nodes}`, '--ram', '4']
  const startedAt = performance.now()
  await lan.join(first, flags(0))
  await Promise.all(others.map((host, at) => lan.join(host, [lan.token, ...flags(at + 1)])))
  for (const daemon of lan.daemons)
    for (const other of lan.daemons)
      if (other !== daemon) await daemon.event('node-joined', ({ name }) => name === other.name)
  const formed = (performance.now() - startedAt) / 1000
  const times = await lan.scriptOn(laptop, SCRIPT, {}, { timeout: 600_000 }).json()
  assert.deepEqual(
    times.map(([, workers]) => workers),
    new Array(rounds).fill(slots),
    'not every slot was warm'
  )
  console.log(
    JSON.stringify({
      'until all are linked': [formed],
      'until every warm slot is busy': times.map(([ms]) => ms / 1000)
    })
  )
})
