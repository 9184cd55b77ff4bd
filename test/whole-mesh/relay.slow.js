import assert from 'node:assert/strict'
import { canMakeLan, closed, LAN_NEEDS, withLan } from '../harness/lan.js'
import { requires, until } from '../harness/processes.js'

const REJECT = 'reject with tcp reset'
const NO_MULTICAST = { BURLA_MDNS: 'off' }

/** Only the nodes that are given 3 GB can run a call with these options. */
const FAR = '{ funcRam: 2 }'

function join(lan, host, name, ram) {
  const token = lan.token ? [lan.token] : []
  return lan.join(host, [...token, '--name', name, '--cpus', '1', '--ram', `${ram}`], { name, env: NO_MULTICAST })
}

const met = (daemon, other) => daemon.event('node-joined', ({ name }) => name === other.name)

/** For each node that `status` lists on that host, the name of its relay. */
async function relaysFrom(lan, host) {
  const { nodes } = await lan.cliOn(host, ['status', '--json']).json()
  return Object.fromEntries(nodes.map(({ name, relay }) => [name, relay?.name]))
}

/** Makes 40 calls on `far`, the eleventh of which waits for `go`. */
const HELD_JOB = `
  const call = async x => { board.note('calls', x); if (x === 10) { board.note('held'); await board.waitFor('go') } return x }
  const results = await remoteParallelMap(call, Array.from({ length: 40 }, (_, x) => x), ${FAR})
  console.log(results.length === 40 && results.every((y, x) => y === x))`

describe('a node that accepts no connections', () => {
  before(function () {
    requires(this, canMakeLan, LAN_NEEDS)
  })

  it('works from behind a firewall, on large values and volumes, and is shown as relayed', () =>
    withLan(3, {}, async (lan, a, b, laptop) => {
      b.filter(closed())
      await join(lan, a, 'hub', 1)
      const far = await join(lan, b, 'far', 3)
      const script = lan.scriptOn(
        laptop,
        `import { randomBytes } from 'node:crypto'
        import { readFileSync, writeFileSync } from 'node:fs'
        const [input, file] = [randomBytes(40e6), randomBytes(10e6)]
        await shared.put(file, 'in')
        const call = bytes => { writeFileSync(shared.path('out'), readFileSync(shared.path('in'))); return [currentCall().node, bytes] }
        const [[node, back]] = await remoteParallelMap(call, [input], ${FAR})
        await shared.reload()
        console.log(JSON.stringify([node, input.equals(back), file.equals(readFileSync(shared.path('out')))]))`
      )
      assert.deepEqual(await script.json(), ['far', true, true])
      assert.deepEqual(await relaysFrom(lan, laptop), { hub: undefined, far: 'hub' })
      assert.match(await lan.cliOn(laptop, ['status']).output(), /^far +working .* relayed through hub/m)
      const watch = lan.cliOn(laptop, ['status', '--watch'])
      await until(() => /^far .* relayed through hub/m.test(watch.stdout))
      watch.process.kill()

      const [inside, outside] = [await lan.doctorOn(b, { BURLA_HOME: far.home }), await lan.doctorOn(laptop)]
      assert.match(inside, /^warning port: hub cannot reach this machine.*through a relay.*ufw allow 7645\/tcp/m)
      assert.match(outside, /^warning port: far is in the mesh, but .*through the relay hub.*ufw allow 7645\/tcp/m)
      assert.doesNotMatch(`${inside}\n${outside}`, /^problem port/m)
    }))

  it('reaches another such node, though NAT gives both the same address', () =>
    withLan(3, {}, async (lan, a, ...routers) => {
      const [one, two] = routers.map(router => lan.behindNat(router))
      await join(lan, a, 'hub', 1)
      const [near, far] = [await join(lan, one, 'near', 1), await join(lan, two, 'far', 3)]
      await Promise.all([met(near, far), met(far, near)])
      const script = `
        const where = () => currentCall().node
        const job = await remoteFunction(where, ${FAR}).spawn()
        console.log(JSON.stringify([await job.get(), ...(await remoteParallelMap(where, [0], ${FAR}))]))`
      assert.deepEqual(await lan.scriptOn(one, script, { BURLA_HOME: near.home }).json(), ['far', 'far'])
    }))

  for (const [fate, verdict, lose] of [
    ['is killed', REJECT, relay => relay.daemon.stop('SIGKILL')],
    ['is unplugged', 'drop', relay => relay.host.filter('drop')]
  ]) {
    it(`goes on through another relay when its own ${fate}, and runs no call twice`, () =>
      withLan(4, {}, async (lan, a, b, c, laptop) => {
        c.filter(closed(verdict))
        const relays = [
          { host: a, daemon: await join(lan, a, 'first', 1) },
          { host: b, daemon: await join(lan, b, 'second', 1) }
        ]
        const far = await join(lan, c, 'far', 3)
        await met(far, relays[1].daemon)
        const script = lan.scriptOn(laptop, HELD_JOB, { ...NO_MULTICAST, BURLA_DEBUG: 'mesh' })
        await script.board.waitFor('held')
        const [, relayId] = /\(far\) at \/p2p\/(\w+)\/p2p-circuit/.exec(script.stderr)
        await lose(relays.find(({ daemon }) => daemon.peerId === relayId))
        script.board.note('go')
        assert.equal(await script.json(), true)
        assert.equal(script.board.notes('calls').length, 40)
      }))
  }

  it('goes on when its only relay has restarted', () =>
    withLan(3, {}, async (lan, a, b, laptop) => {
      b.filter(closed(REJECT))
      const hub = await join(lan, a, 'hub', 1)
      await join(lan, b, 'far', 3)
      const script = lan.scriptOn(laptop, HELD_JOB, NO_MULTICAST)
      await script.board.waitFor('held')
      await hub.stop('SIGKILL')
      script.board.note('go')
      await join(lan, a, 'hub', 1)
      assert.equal(await script.json(), true)
    }))

  it('is reached directly once its port is opened, in the middle of a job', () =>
    withLan(3, {}, async (lan, a, b, laptop) => {
      b.filter(closed(REJECT))
      await join(lan, a, 'hub', 1)
      await join(lan, b, 'far', 3)
      const script = lan.scriptOn(laptop, HELD_JOB, { BURLA_DEBUG: 'mesh' })
      await script.board.waitFor('held')
      b.filter()
      await until(() => script.stderr.includes('a direct link has come up'))
      a.filter('drop')
      script.board.note('go')
      assert.equal(await script.json(), true)
      assert.equal(script.board.notes('calls').length, 40)
    }))

  it('is named by doctor when the only other node accepts none either', () =>
    withLan(2, {}, async (lan, a, b) => {
      for (const host of [a, b]) host.filter(closed(REJECT))
      await join(lan, a, 'first', 1)
      const { home } = await join(lan, b, 'second', 1)
      const found = await lan.doctorOn(b, { BURLA_HOME: home, BURLA_API_KEY: '' })
      assert.match(found, /^warning port: The connection to 10\.77\.0\.1:7645 is refused.*a machine that both reach/m)
    }))
})
