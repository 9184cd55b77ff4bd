import assert from 'node:assert/strict'
import { decodeToken, encodeToken } from '../../src/protocol/token.js'
import { canMakeLan, LAN_NEEDS, withLan } from '../harness/lan.js'
import { requires } from '../harness/processes.js'

/** Every call waits until three hosts have one, and returns its own host's address. */
const ON_THREE_HOSTS = `
  import os from 'node:os'
  const hosts = await remoteParallelMap(async () => {
    const { address } = os.networkInterfaces().eth0[0]
    board.note(address)
    while (board.names().length < 3) await new Promise(resolve => setTimeout(resolve, 20))
    return address
  }, Array.from({ length: 3 * os.availableParallelism() }))
  console.log(JSON.stringify([...new Set(hosts)].sort()))`
const THREE = ['10.77.0.1', '10.77.0.2', '10.77.0.3']

describe('on a LAN of network namespaces, with default flags', () => {
  before(function () {
    requires(this, canMakeLan, LAN_NEEDS)
  })

  it('nodes and a client find each other by mDNS alone', () =>
    withLan(4, {}, async (lan, a, b, c, laptop) => {
      await lan.join(a, [])
      const keyOnly = encodeToken({ key: decodeToken(lan.token).key, addresses: [] })
      await Promise.all([lan.join(b, [keyOnly]), lan.join(c, [keyOnly])])
      assert.deepEqual(await lan.scriptOn(laptop, ON_THREE_HOSTS, { BURLA_API_KEY: keyOnly }).json(), THREE)
    }))

  it('with no default route, they do so by the token and peer exchange, and a firewall on the client is no obstacle', () =>
    withLan(4, { defaultRoute: false }, async (lan, a, b, c, laptop) => {
      await lan.join(a, [])
      const [second, third] = [await lan.join(b, [lan.token]), await lan.join(c, [lan.token])]
      await second.event('node-joined', ({ peerId }) => peerId === third.peerId)
      laptop.filter('tcp flags & (syn | ack) == syn drop')
      assert.deepEqual(await lan.scriptOn(laptop, ON_THREE_HOSTS).json(), THREE)
    }))

  it('a script stops hearing multicast before it exits, since a packet could then crash Node', () =>
    withLan(2, {}, async (lan, a, laptop) => {
      await lan.join(a, [])
      const script = `
        import { readFileSync } from 'node:fs'
        const hears = () => readFileSync('/proc/net/udp', 'utf8').includes(':14E9 ')
        await remoteParallelMap(x => x * 2, [1])
        const before = hears()
        process.on('exit', () => console.log(JSON.stringify([before, hears()])))`
      assert.deepEqual(await lan.scriptOn(laptop, script).json(), [true, false])
    }))

  it('a bare join that sees another mesh says how to join that one', () =>
    withLan(2, {}, async (lan, a, b) => {
      await lan.join(a, [])
      const { message } = await (await lan.join(b, [])).event('warning')
      assert.match(
        message,
        /Another mesh is on this LAN, with a node at 10\.77\.0\.1:7645.*burla-node invite.*burla-node join TOKEN/
      )
    }))

  it('a dead address at the head of a token, or the same Docker bridge on both hosts, holds nothing up', () =>
    withLan(3, {}, async (lan, a, b, dead) => {
      dead.filter('drop')
      for (const host of [a, b]) {
        host.exec(['ip', 'link', 'add', 'docker0', 'up', 'type', 'veth', 'peer', 'name', 'inside'])
        host.exec(['ip', 'link', 'set', 'inside', 'up'])
        host.exec(['ip', 'address', 'add', '172.17.0.1/16', 'dev', 'docker0'])
      }
      const env = { BURLA_MDNS: 'off' }
      await lan.join(a, [], { env })
      const { key, addresses } = decodeToken(lan.token)
      assert.deepEqual(addresses, ['/ip4/10.77.0.1/tcp/7645', '/ip4/172.17.0.1/tcp/7645'])
      const joined = await lan.join(
        b,
        [
          encodeToken({ key, addresses: [`/ip4/${dead.address}/tcp/7645`, ...addresses.reverse()] }),
          '--name',
          'second'
        ],
        { env }
      )
      // Had it waited for the dead address to time out, it would have started with a warning that nobody answers.
      await joined.event('node-joined')
      assert.deepEqual(
        joined.events.map(event => event.event),
        ['ready', 'node-joined']
      )
    }))
})
