import assert from 'node:assert/strict'
import { appendFileSync, readdirSync, readFileSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { currentCall, Job, remoteFunction } from 'burla-node'
import { canMakeLan, LAN_NEEDS, withLan } from '../../harness/lan.js'
import { portOf, sideBySide, withMesh } from '../../harness/mesh.js'
import { requires, until } from '../../harness/processes.js'
import { daemonOf, range, statusOnce } from '../../harness/queues.js'

const storedFiles = ({ home }, id) =>
  readdirSync(home, { recursive: true })
    .filter(path => path.includes(id))
    .map(path => join(home, path))

/** Every call notes its input and node. All but the first 20 to do so wait for the gate. */
const GATED = `
  const fn = async x => {
    const line = x + ' ' + currentCall().node
    board.note('calls', line)
    if (board.notes('calls').lastIndexOf(line) >= 20) await board.waitFor('go')
    return x * 2
  }
  const job = await remoteFunction(fn).spawnMap(Array.from({ length: 40 }, (_, x) => x))
  board.note('id', job.id)
  process.kill(process.pid, 'SIGKILL')`

async function spawnGated(mesh) {
  const script = mesh.script(GATED)
  await script.ended
  const job = Job.fromId(script.board.notes('id')[0], mesh.options())
  const calls = () => script.board.notes('calls').map(line => line.split(' '))
  const status = await statusOnce(
    job,
    ({ done }) =>
      done === 20 &&
      new Set(
        calls()
          .slice(20)
          .map(([, node]) => node)
      ).size === mesh.daemons.length
  )
  return { job, board: script.board, status, calls }
}

describe('a detached job whose owner and backup are slow to answer', () => {
  it('is not taken for missing by a new client', () =>
    withMesh([{}, {}, {}], async mesh => {
      const job = await remoteFunction(x => x * 2, mesh.options()).spawn(21)
      const { keepers } = await statusOnce(job, ({ done, keepers }) => done === 1 && keepers.length === 2)
      const other = mesh.daemons.find(daemon => !keepers.includes(daemon.name))
      for (const name of keepers) daemonOf(mesh, name).process.kill('SIGSTOP')
      const source = `board.note('asking'); console.log(await Job.fromId('${job.id}').get())`
      const reader = mesh.script(source, { env: { BURLA_PEERS: `127.0.0.1:${portOf(other)}` } })
      await until(() => reader.board.has('asking'))
      await sleep(5000)
      for (const name of keepers) daemonOf(mesh, name).process.kill('SIGCONT')
      assert.equal(await reader.json(), 42)
    }))
})

describe('a detached job whose owner is lost', () => {
  const it = sideBySide()

  for (const signal of ['SIGKILL', 'SIGSTOP'])
    it(`by ${signal} is taken over and copied again, and repeats only that node’s own call`, () =>
      withMesh([{}, {}, {}], async mesh => {
        const { job, board, status, calls } = await spawnGated(mesh)
        const lost = daemonOf(mesh, status.owner)
        const waiting = job.get()
        lost.process.kill(signal)
        const after = await statusOnce(
          job,
          ({ epoch, keepers, running }) => epoch > status.epoch && keepers.length === 2 && running === 2
        )
        assert.deepEqual([after.done, after.keepers.includes(lost.name)], [20, false])
        board.note('go')
        assert.deepEqual(
          await waiting,
          range(40).map(x => x * 2)
        )
        const elsewhere = calls().filter(([, node], at) => at < 20 || node !== lost.name)
        assert.deepEqual(
          elsewhere.map(([x]) => Number(x)).sort((a, b) => a - b),
          range(40)
        )
        if (signal === 'SIGKILL') return
        lost.process.kill('SIGCONT')
        await until(() => storedFiles(lost, job.id).length === 0)
        assert.deepEqual((await job.status()).keepers, after.keepers)
      }))

  for (const [damage, losesRecord] of [
    ['torn files', false],
    ['a file cut short', true]
  ])
    it(`resumes after a power cut of every node, with ${damage}, and a new client reads it all`, () =>
      withMesh([{}, {}], async mesh => {
        const { job, board, status, calls } = await spawnGated(mesh)
        await daemonOf(mesh, status.owner).stop('SIGKILL')
        await statusOnce(job, ({ epoch }) => epoch > status.epoch)
        await Promise.all(mesh.daemons.map(daemon => daemon.stop('SIGKILL')))
        const [first, second] = mesh.daemons.map(daemon =>
          storedFiles(daemon, job.id).find(path => /\.1-\w+$/.test(path))
        )
        if (losesRecord) truncateSync(first, statSync(first).size - 30)
        else appendFileSync(first, readFileSync(first).subarray(0, 20))
        appendFileSync(second, Buffer.alloc(100))
        board.note('go')
        await Promise.all(['node-1', 'node-2'].map(name => mesh.launch(name, [])))
        const reader = mesh.script(`console.log(JSON.stringify(await Job.fromId('${job.id}').get()))`)
        assert.deepEqual(
          await reader.json(),
          range(40).map(x => x * 2)
        )
        // A node waits only briefly for the other replica, and without it runs the inputs of the lost record again.
        if (losesRecord) return
        const inputs = calls().map(([x]) => x)
        assert.deepEqual(
          inputs.slice(0, 20).filter(x => inputs.includes(x, 20)),
          []
        )
      }))

  it('after it has ended gets a second replica again, with its code, and loses nothing as nodes go one by one', () =>
    withMesh([{ name: 'first' }], async mesh => {
      const table = Buffer.alloc(400_000, 7)
      const fn = remoteFunction(x => x + table.at(-1), mesh.options())
      const job = await fn.spawnMap([1, 2])
      await job.get()
      await mesh.add({ name: 'second' })
      await statusOnce(job, ({ keepers }) => keepers.length === 2)
      await mesh.daemons[0].stop('SIGKILL')
      assert.deepEqual([await job.get(), (await job.status()).owner], [[8, 9], 'second'])
      assert.equal(await (await fn.spawn(3)).get(), 10)
    }))

  it('keeps a schedule to one run per tick', () =>
    withMesh([{}, {}], async mesh => {
      const board = mesh.board()
      const tick = remoteFunction(
        () => board.note('runs', currentCall().jobId + ' ' + currentCall().node),
        mesh.options()
      )
      const runs = () => board.notes('runs').map(line => line.split(' '))
      await tick.deploy('tick', { schedule: { everyMs: 1000 } })
      const { owner } = await Job.fromId(await until(() => runs()[1]?.[0]), mesh.options()).status()
      await daemonOf(mesh, owner).stop('SIGKILL')
      const before = runs().length
      await until(() => runs().length >= before + 4)
      const seen = runs()
      const statuses = await Promise.all(
        [...new Set(seen.map(([id]) => id))].map(id => Job.fromId(id, mesh.options()).status())
      )
      assert(statuses.every(status => status.origin === 'schedule' && status.name === 'tick'))
      const times = statuses.map(status => Number(status.createdAt))
      const spanMs = Math.max(...times) - Math.min(...times)
      assert(statuses.length <= Math.ceil(spanMs / 1000) + 2, `${statuses.length} jobs in ${spanMs} ms`)
      // Only a call whose result was lost with its node may be repeated.
      const survived = seen.filter(([, node]) => node !== owner).map(([id]) => id)
      assert.deepEqual(survived, [...new Set(survived)])
    }))
})

describe('a detached job on a LAN', () => {
  before(function () {
    requires(this, canMakeLan, LAN_NEEDS)
  })
  const it = sideBySide()

  const withJob = (count, source, test) =>
    withLan(count, {}, async (lan, ...hosts) => {
      // A relay would mend the cuts that these tests make.
      const env = { BURLA_RELAY: 'off' }
      for (const [at, host] of hosts.entries())
        await lan.join(host, [...(lan.token ? [lan.token] : []), '--cpus', '1', '--name', `${at}`], { env })
      await lan.daemons[0].event('node-joined', ({ name }) => name === `${count - 1}`)
      const script = lan.scriptOn(hosts[0], `${source}; console.log(JSON.stringify(await job.status()))`)
      const status = await script.json()
      const on = (host, code) =>
        lan
          .scriptOn(host, `const job = Job.fromId('${status.id}'); console.log(JSON.stringify(await ${code}))`, {
            BURLA_PEERS: host.address
          })
          .json()
      await test({ hosts, status, board: script.board, on })
    })

  it('has two owners in a partition, and afterwards one, with the later owner’s result for each input', () =>
    withJob(
      2,
      `const job = await remoteFunction(async x => (await board.waitFor('go'), [x, Math.random()])).spawnMap([0, 1, 2, 3])`,
      async ({ hosts, status, board, on }) => {
        const [owner, backup] = status.keepers.map(name => hosts[name])
        for (const host of hosts) host.filter('iifname eth0 drop')
        board.note('go')
        const [early, late] = await Promise.all([on(owner, 'job.get()'), on(backup, 'job.get()')])
        assert.notDeepEqual(early, late)
        for (const host of hosts) host.filter()
        const settled = `(async () => { for (;;) { const { keepers, owner } = await job.status(); if (keepers.length === 2) return [owner, await job.get()]; await new Promise(go => setTimeout(go, 300)) } })()`
        assert.deepEqual(
          await Promise.all(hosts.map(host => on(host, settled))),
          Array(2).fill([status.keepers[1], late])
        )
      }
    ))

  it('keeps its owner, by the lease in the DHT, when only the backup is cut off from it', () =>
    withJob(
      3,
      `const job = await remoteFunction(() => board.waitFor('go')).spawn()`,
      async ({ hosts, status, board, on }) => {
        const [owner, backup] = status.keepers.map(name => hosts[name])
        const third = hosts.find(host => host !== owner && host !== backup)
        owner.filter(`ip saddr ${backup.address} drop`)
        backup.filter(`ip saddr ${owner.address} drop`)
        // A takeover would come after 9 s, and show as a second epoch.
        await sleep(16_000)
        const now = await until(async () =>
          [await on(third, 'job.status()')].find(({ keepers }) => keepers.length === 2)
        )
        assert.deepEqual([now.epoch, now.keepers], [1, [status.owner, `${hosts.indexOf(third)}`]])
        board.note('go')
      }
    ))
})
