// npm run chaos -- [--runs N] [--seconds S] [--seed FIRST]: three jobs on six hosts in network namespaces, under
// random faults. One has a client that stays, and one is detached, so its owner is a node and is lost too.
// The third writes to a volume, which must end up with the file of each accepted attempt. Each run ends with
// a few days on which nodes go off and on.
import assert from 'node:assert/strict'
import { readdirSync, readFileSync, readlinkSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { canMakeLan, LAN_NEEDS, RESET, withLan } from '../harness/lan.js'
import { until } from '../harness/processes.js'
import '../harness/setup.js'
import { World } from '../scheduler/simulator/world.js'
import { runDays } from './days.js'

const NODES = 5
const INPUTS = 100_000
const FILES = 200
const DAYS = 4
/** Only so that a run ends. Six hosts and three jobs share the CPUs, and on two slow cores they need minutes. */
const FINISH_MS = 600_000

const { values } = parseArgs({
  options: {
    runs: { type: 'string', default: '1' },
    seconds: { type: 'string', default: '30' },
    seed: { type: 'string', default: '1' }
  }
})
const [runs, seconds, firstSeed] = [values.runs, values.seconds, values.seed].map(Number)

/** Every 100th call sleeps, so that the job is under way for as long as the faults last. */
const FUNCTION = `
  const expected = x => (Math.imul(x, 2654435761) >>> 0).toString(36)
  const fn = async x => {
    if (x % 100 === 0) await new Promise(resolve => setTimeout(resolve, ${seconds * NODES}))
    return [x, expected(x)]
  }`

const CLIENT = `${FUNCTION}
  const seen = new Uint8Array(${INPUTS})
  let wrong = 0
  for await (const [x, value] of remoteParallelStream(fn, seen.keys(), { ordered: false })) {
    if (seen[x]++ === 0 && x === 0) console.error('under way')
    if (value !== expected(x)) wrong++
  }
  console.log(JSON.stringify({ lost: seen.filter(n => n === 0).length, doubled: seen.filter(n => n > 1).length, wrong }))`

const WRITER = `
  import { readFileSync, writeFileSync } from 'node:fs'
  const files = volume('chaos', { lazy: true })
  const write = async x => {
    const mark = String(Math.random())
    writeFileSync(files.path(x), mark)
    await new Promise(resolve => setTimeout(resolve, ${(seconds * 1000 * NODES) / FILES}))
    return mark
  }
  const marks = await remoteParallelMap(write, new Uint8Array(${FILES}).keys(), { funcCpu: 0.5 })
  await board.waitFor('healed')
  const dir = await files.fetch('/')
  console.log(marks.filter((mark, x) => readFileSync(dir + '/' + x, 'utf8') === mark).length)`

const SPAWNER = `${FUNCTION}
  console.log(JSON.stringify((await remoteFunction(fn).spawnMap(new Uint8Array(${INPUTS}).keys())).id))`

const reader = id => `${FUNCTION}
  const job = Job.fromId('${id}')
  const results = await job.get()
  let status
  while ((status = await job.status()).keepers.length < 2) await new Promise(resolve => setTimeout(resolve, 200))
  const right = results.filter(([x, value], at) => x === at && value === expected(x)).length
  console.log(JSON.stringify({ right, length: results.length, done: status.done, epoch: status.epoch }))`

/** Processes by network namespace, which none of them can leave. */
function processesIn(lan) {
  const namespaces = lan.hosts.map(host => `${host.exec(['readlink', '/proc/self/ns/net'])}`.trim())
  return readdirSync('/proc')
    .filter(Number)
    .filter(pid => {
      try {
        return (
          namespaces.includes(readlinkSync(`/proc/${pid}/ns/net`)) && readFileSync(`/proc/${pid}/cmdline`).length > 0
        )
      } catch {
        return false
      }
    })
}

async function chaosRun(lan, seed) {
  const dice = new World(seed)
  const [laptop, ...hosts] = lan.hosts
  const daemons = new Map()
  for (const host of hosts) daemons.set(host, await lan.join(host, [...(lan.token ? [lan.token] : []), '--cpus', '2']))
  const run = source => lan.scriptOn(laptop, source, {}, { timeout: seconds * 1000 + 2 * FINISH_MS })
  const detached = await run(SPAWNER).json()
  const client = run(CLIENT)
  const writer = run(WRITER)
  await client.printed(/under way/)

  const filtered = async (host, rule, forMs) => {
    host.filter(rule)
    await sleep(forMs)
    host.filter()
  }
  const restarted = async (host, signal, forMs) => {
    await daemons.get(host).stop(signal)
    await sleep(forMs)
    daemons.set(host, await lan.join(host, []))
  }
  const stopped = async ({ process }, forMs) => {
    process.kill('SIGSTOP')
    await sleep(forMs)
    process.kill('SIGCONT')
  }
  const anyOther = host => dice.pick(lan.hosts.filter(other => other !== host)).address
  const either = {
    SIGSTOP: (host, forMs) => stopped(daemons.get(host) ?? client, forMs),
    'partition from all': (host, forMs) => filtered(host, 'iifname eth0 drop', forMs),
    'one-way partition': (host, forMs) =>
      filtered(host, `ip saddr ${host === laptop ? anyOther(host) : laptop.address} drop`, forMs),
    resets: (host, forMs) => filtered(host, `ip saddr { ${laptop.address}, ${anyOther(host)} } ${RESET}`, forMs),
    'packet loss': (host, forMs) => filtered(host, `numgen random mod 100 < ${dice.pick([5, 20, 40])} drop`, forMs)
  }
  const forNodes = {
    ...either,
    SIGKILL: (host, forMs) => restarted(host, 'SIGKILL', forMs),
    restart: host => restarted(host, 'SIGTERM', 0)
  }

  const injected = []
  const endMs = performance.now() + seconds * 1000
  const torment = async host => {
    for (await sleep(dice.between(0, 6000)); performance.now() < endMs; await sleep(dice.between(500, 8000))) {
      const [name, inject] = dice.pick(Object.entries(host === laptop ? either : forNodes))
      injected.push(name)
      await inject(host, dice.pick([300, 2000, 5000, 13_000]))
    }
  }
  await Promise.all(lan.hosts.map(torment))
  await until(() => client.process.exitCode !== null, FINISH_MS)
  const outcome = await client.json()
  assert.deepEqual(outcome, { lost: 0, doubled: 0, wrong: 0 })
  const { epoch, ...stored } = await run(reader(detached)).json()
  assert.deepEqual(stored, { right: INPUTS, length: INPUTS, done: INPUTS })
  writer.board.note('healed')
  await until(() => writer.process.exitCode !== null, FINISH_MS)
  assert.equal(await writer.json(), FILES)
  for (const daemon of daemons.values())
    assert.deepEqual(
      daemon.events.filter(event => /^Unexpected/.test(event.message)),
      []
    )
  for (const daemon of daemons.values())
    assert.equal(daemon.process.exitCode ?? daemon.process.signalCode, null, daemon.stderr)
  await Promise.all([...daemons.values()].map((daemon, at) => daemon.stop(at % 2 ? 'SIGKILL' : 'SIGINT')))
  await until(() => processesIn(lan).length === 0, 10_000)
  return { injected, takeovers: epoch - 1 }
}

assert(canMakeLan, `The chaos run needs ${LAN_NEEDS}.`)
const totals = {}
let failed = 0
for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
  const startedAt = performance.now()
  try {
    await withLan(NODES + 1, {}, async lan => {
      const { injected, takeovers } = await chaosRun(lan, seed)
      for (const name of injected) totals[name] = (totals[name] ?? 0) + 1
      console.log(
        `seed ${seed}: ${2 * INPUTS} right results and ${FILES} right files under ${injected.length} faults and ${takeovers} takeovers, no process left, ${Math.round((performance.now() - startedAt) / 1000)} s`
      )
    })
    console.log(`seed ${seed}: all ${await runDays(seed, DAYS)} writes of ${DAYS} days stand or can be restored`)
  } catch (error) {
    failed++
    console.error(`seed ${seed}: ${error.stack}`)
  }
}
console.log(`faults: ${JSON.stringify(totals)}\nchaos: ${runs - failed} passed, ${failed} failed`)
process.exitCode = failed > 0 ? 1 : 0
