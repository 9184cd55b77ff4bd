import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { CLI } from '../../scripts/local-mesh.js'
import { TIMING } from '../../src/protocol/limits.js'
import { canMakeLan, LAN_NEEDS, RESET, withLan } from '../harness/lan.js'
import { sideBySide, withMesh } from '../harness/mesh.js'
import { isAlive, requires, until } from '../harness/processes.js'

/** One call, which notes each start and returns the name of its node once it is told to go. */
const LONG_CALL = `
  const result = await remoteParallelMap(async () => {
    board.note('starts', currentCall().node + ' ' + process.pid)
    await board.waitFor('go-' + currentCall().node)
    return [currentCall().node, currentCall().attempt]
  }, [1])
  console.log(JSON.stringify(result))`

async function start(script, number = 0) {
  const [name, pid] = (await until(() => script.board.notes('starts')[number])).split(' ')
  return { name, pid: Number(pid) }
}

// How soon each of these happens is checked in simulated time, and measured by `npm run bench`.
describe('recovery', () => {
  const it = sideBySide()

  it('gives a frozen node’s call to another, and ignores its late result', () =>
    withMesh([{}, {}], async mesh => {
      const script = mesh.script(LONG_CALL)
      const first = await start(script)
      const frozen = mesh.daemons.find(daemon => daemon.name === first.name)
      frozen.process.kill('SIGSTOP')
      script.board.note(`go-${first.name}`)
      const second = await start(script, 1)
      frozen.process.kill('SIGCONT')
      await until(async () => (await mesh.status()).nodes.find(node => node.name === first.name)?.freeCpus === 1)
      script.board.note(`go-${second.name}`)
      assert.deepEqual(await script.json(), [[second.name, 1]])
    }))

  it('goes on after the client has slept for 30 s, with no call repeated', () =>
    withMesh([{}, {}], async mesh => {
      const script = mesh.script(`
        const fn = async x => { board.note('calls', x); if (x >= 10) await board.waitFor('asleep'); return x }
        console.log(JSON.stringify(await remoteParallelMap(fn, Array.from({ length: 30 }, (_, x) => x))))`)
      await until(() => script.board.notes('calls').filter(x => x >= 10).length === 2)
      script.process.kill('SIGSTOP')
      script.board.note('asleep')
      await sleep(30_000)
      script.process.kill('SIGCONT')
      assert.deepEqual(
        await script.json(),
        Array.from({ length: 30 }, (_, x) => x)
      )
      assert.equal(script.board.notes('calls').length, 30)
    }))

  it('frees the slots of a killed client after the grace period, or sooner for another job', () =>
    withMesh([{ cpus: 2 }], async mesh => {
      const [needed, forgotten] = [mesh.script(LONG_CALL), mesh.script(LONG_CALL)]
      const pids = [(await start(needed)).pid, (await start(forgotten)).pid]
      needed.process.kill('SIGKILL')
      assert.deepEqual(await mesh.script(`console.log(await remoteParallelMap(x => x, [1]))`).json(), [1])
      assert.deepEqual(pids.map(isAlive), [false, true])
      forgotten.process.kill('SIGKILL')
      await until(() => !isAlive(pids[1]))
      await until(async () => (await mesh.status()).nodes[0].freeCpus === 2)
    }))

  it('ends the idle pool of a killed client, with its exit', () =>
    withMesh([{}], async mesh => {
      const script = mesh.script(`
        await remoteClass(class { use() {} exit() { board.note('exit') } }, { minContainers: 1 })().use.remote()
        process.kill(process.pid, 'SIGKILL')`)
      await until(() => script.board.has('exit'))
    }))

  it('waits when every node has left, says so, and goes on when one returns', () =>
    withMesh([{ name: 'only' }], async mesh => {
      const [script, impatient] = [mesh.script(LONG_CALL), mesh.script(LONG_CALL, { env: { BURLA_WAIT_SECONDS: '1' } })]
      await until(async () => (await mesh.status()).jobs.length === 2)
      await mesh.daemons[0].stop('SIGKILL')
      await script.printed(/every node that can run this job has left. Waiting up to 600 s/)
      assert.match((await impatient.ended).stderr, /MeshUnreachableError: .*none came in 1 s/)
      script.board.note('go-only')
      await mesh.launch('only', [])
      assert.deepEqual(await script.json(), [['only', 1]])
    }))
})

describe('recovery on a LAN', () => {
  before(function () {
    requires(this, canMakeLan, LAN_NEEDS)
  })
  const it = sideBySide()

  const withLongCall = test =>
    withLan(3, {}, async (lan, a, b, laptop) => {
      // A relay would mend the cuts before the DHT is needed.
      const env = { BURLA_RELAY: 'off' }
      await lan.join(a, ['--cpus', '1', '--name', '1'], { env })
      await lan.join(b, [lan.token, '--cpus', '1', '--name', '2'], { env })
      const script = lan.scriptOn(laptop, LONG_CALL)
      const { name } = await start(script)
      const [holder, other] = name === '1' ? [a, b] : [b, a]
      await test({ lan, script, name, holder, other, laptop })
    })

  for (const [how, verdict] of [
    ['silently', 'drop'],
    ['with resets', RESET]
  ]) {
    it(`keeps a call, by its DHT record, while the client is cut off from its node ${how}`, () =>
      withLongCall(async ({ lan, script, name, holder, laptop }) => {
        // A new client cannot read the DHT at once. One that started after the script shows that the moment has passed.
        const status = () => lan.run([...laptop.node, CLI, 'status', '--json']).json()
        await until(async () => (await status()).jobs[0]?.leases.length === 1)
        holder.filter(`ip saddr ${laptop.address} ${verdict}`)
        laptop.filter(`ip saddr ${holder.address} ${verdict}`)
        await sleep(verdict === 'drop' ? TIMING.leaseMs + 6000 : TIMING.reconnectMs + 6000)
        script.board.note(`go-${name}`)
        for (const host of [holder, laptop]) host.filter()
        await until(() => script.stdout || script.board.notes('starts').length > 1)
        assert.equal(script.board.notes('starts').length, 1)
        assert.deepEqual(await script.json(), [[name, 1]])
      }))
  }

  it('moves a call whose node can reach nobody, and takes the node back when the partition heals', () =>
    withLongCall(async ({ lan, script, name, holder }) => {
      holder.filter('drop')
      const second = await start(script, 1)
      const survivor = lan.daemons.find(daemon => daemon.name === second.name)
      await survivor.event('node-left')
      holder.filter()
      await until(() => survivor.events.filter(event => event.event === 'node-joined').length === 2)
      script.board.note(`go-${name}`)
      script.board.note(`go-${second.name}`)
      assert.deepEqual(await script.json(), [[second.name, 1]])
    }))

  it('gets an input through a link that takes longer to carry it than a slot may stay idle', () =>
    withLan(2, {}, async (lan, a, laptop) => {
      await lan.join(a, ['--cpus', '1'])
      laptop.exec([
        'tc',
        'qdisc',
        'add',
        'dev',
        'eth0',
        'root',
        'tbf',
        'rate',
        '8mbit',
        'burst',
        '100k',
        'latency',
        '400ms'
      ])
      assert.deepEqual(
        await lan
          .scriptOn(laptop, 'console.log(await remoteParallelMap(bytes => bytes.length, [Buffer.alloc(5e6)]))')
          .json(),
        [5e6]
      )
    }))

  it('delivers every result once, and blames no input, when a link drops four times', () =>
    withLan(2, {}, async (lan, a, laptop) => {
      const daemon = await lan.join(a, ['--cpus', '1'])
      const script = lan.scriptOn(
        laptop,
        `
        const fn = async x => { board.note('calls', x); await board.waitFor('round-' + Math.floor((board.notes('calls').length - 1) / 100)); return x }
        const results = await remoteParallelMap(fn, Array.from({ length: 500 }, (_, x) => x))
        console.log(results.length === 500 && results.every((y, x) => y === x))`
      )
      // A listener on all addresses has its IPv4 peers in brackets.
      const connections = () => `${a.exec(['ss', '-Htn', 'state', 'established'])}`.match(/10\.77\.0\.2\]?:\d+/g) ?? []
      for (let round = 0; round < 4; round++) {
        await until(() => script.board.notes('calls').length > 100 * round)
        const before = await until(() => connections()[0])
        script.board.note(`round-${round}`)
        for (const host of [a, laptop])
          host.filter(`tcp sport ${before.split(':')[1]} ${RESET}`, `tcp dport ${before.split(':')[1]} ${RESET}`)
        await until(() => !connections().includes(before))
      }
      script.board.note('round-4')
      assert.equal(await script.json(), true)
      assert.deepEqual([script.board.notes('calls').length, daemon.process.exitCode], [500, null])
    }))
})
