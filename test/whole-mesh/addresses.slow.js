import assert from 'node:assert/strict'
import { Login } from '../../src/machine/home/home.js'
import { decodeToken, encodeToken } from '../../src/protocol/token.js'
import { canMakeLan, LAN_NEEDS, withLan } from '../harness/lan.js'
import { requires, until } from '../harness/processes.js'

const keyOnly = lan => encodeToken({ key: decodeToken(lan.token).key, addresses: [] })
const join = (lan, host, name, ...args) => lan.join(host, [...args, '--name', name, '--cpus', '1'], { name })
const invited = async (lan, host, { home }) =>
  decodeToken(await lan.cliOn(host, ['invite'], { BURLA_HOME: home, BURLA_API_KEY: '' }).output()).addresses

/** A link-local address cannot be used until the system has checked that no other host has it. */
function linkLocalOf(host) {
  const shown = () => `${host.exec(['ip', '-6', 'address', 'show', 'dev', 'eth0', 'scope', 'link', '-tentative'])}`
  return until(() => /fe80:[\w:]+/.exec(shown())?.[0])
}

describe('addresses, with default flags', () => {
  before(function () {
    requires(this, canMakeLan, LAN_NEEDS)
  })

  it('are found again when those of two running nodes have both changed, and a job goes on', () =>
    withLan(2, {}, async (lan, a, b) => {
      const first = await join(lan, a, 'first', '--ram', '1')
      const second = await join(lan, b, 'second', lan.token, '--ram', '3')
      const call = `async () => { board.note('calls'); await board.waitFor('go'); return currentCall().node }`
      const script = lan.scriptOn(
        a,
        `console.log(JSON.stringify(await remoteParallelMap(${call}, [0], { funcRam: 2 })))`
      )
      await script.board.waitFor('calls')
      a.moveTo('10.88.0.1/24')
      b.moveTo('10.88.0.2/24')
      script.board.note('go')
      assert.deepEqual([await script.json(), script.board.notes('calls').length], [['second'], 1])
      const moved = ['/ip4/10.88.0.1/tcp/7645', '/ip4/10.88.0.2/tcp/7645']
      for (const { home } of [first, second])
        await until(() => moved.every(address => new Login(home).saved().addresses.includes(address)))
      assert.deepEqual((await invited(lan, a, first)).slice(0, 2), moved)
      const { nodes } = await lan.cliOn(b, ['status', '--json'], { BURLA_HOME: second.home, BURLA_API_KEY: '' }).json()
      assert.deepEqual(
        nodes.flatMap(node => node.addresses),
        moved
      )
    }))

  it('are taken up by nodes that started before their network', () =>
    withLan(2, {}, async (lan, a, b) => {
      const setLinks = state => lan.hosts.forEach(host => host.exec(['ip', 'link', 'set', 'eth0', state]))
      setLinks('down')
      const first = await join(lan, a, 'first')
      await first.event('warning', ({ message }) => /no network address.*burla-node invite/.test(message))
      assert.match(await lan.doctorOn(a), /^warning route: This machine has no network address/m)
      await join(lan, b, 'second', lan.token)
      setLinks('up')
      a.moveTo('10.77.0.1/24')
      b.moveTo('10.77.0.2/24')
      await first.event('node-joined')
      const addresses = await invited(lan, a, first)
      assert.equal(addresses[0], '/ip4/10.77.0.1/tcp/7645')
      assert(!addresses.includes('/ip4/127.0.0.1/tcp/7645'))
    }))

  for (const [kind, prefix, route] of [
    ['unique local', 'fd00:77::', /^ok route: This machine is at fd00:77::2\./m],
    ['global', '2a00:77::', /^ok route: This machine is at 2a00:77::2\./m],
    ['link-local', undefined, /^note route: This machine is at fe80:.*link-local/m]
  ]) {
    it(`work on a LAN that has only ${kind} IPv6, by the token and by mDNS`, () =>
      withLan(3, {}, async (lan, a, b, laptop) => {
        for (const [at, host] of lan.hosts.entries()) host.moveTo(...(prefix ? [`${prefix}${at + 1}/64`] : []))
        const [linkLocal] = await Promise.all(lan.hosts.map(linkLocalOf))
        const first = await join(lan, a, 'first')
        assert.deepEqual(decodeToken(lan.token).addresses, [`/ip6/${a.address ?? linkLocal}/tcp/7645`])
        const { home } = await join(lan, b, 'second', keyOnly(lan))
        await first.event('node-joined')
        const { nodes } = await lan.cliOn(laptop, ['status', '--json'], { BURLA_MDNS: 'off' }).json()
        assert.deepEqual(
          nodes.map(node => node.relay ?? node.name),
          ['first', 'second']
        )
        const found = await lan.doctorOn(b, { BURLA_HOME: home })
        assert.match(found, route)
        assert.match(found, /^ok port: first reaches[^]*^ok multicast[^]*^ok job/m)
      }))
  }

  it('let a node with both kinds serve machines with either, and join those two by relay', () =>
    withLan(4, {}, async (lan, both, only4, only6, laptop) => {
      both.moveTo('10.77.0.1/24', 'fd00:77::1/64')
      laptop.moveTo('10.77.0.4/24', 'fd00:77::4/64')
      only6.moveTo('fd00:77::3/64')
      only4.exec(['sh', '-c', 'echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6'])
      await join(lan, both, 'both')
      const { key, addresses } = decodeToken(lan.token)
      assert.deepEqual(addresses, ['/ip4/10.77.0.1/tcp/7645', '/ip6/fd00:77::1/tcp/7645'])
      const four = await join(lan, only4, 'four', lan.token)
      await join(lan, only6, 'six', lan.token)
      await four.event('node-joined', ({ name }) => name === 'six')
      const { nodes } = await lan.cliOn(laptop, ['status', '--json']).json()
      assert.deepEqual(
        nodes.map(node => node.relay ?? node.name),
        ['both', 'four', 'six']
      )
      const BURLA_API_KEY = encodeToken({ key, addresses: addresses.slice(0, 1) })
      const found = await lan.doctorOn(only6, { BURLA_API_KEY, BURLA_MDNS: 'off' })
      assert.match(found, /^problem route: This machine has no route to 10\.77\.0\.1:7645/m)
    }))

  it('leave out temporary ones, cost no link when one is added, and are IPv4 alone with --host 0.0.0.0', () =>
    withLan(2, {}, async (lan, a, b) => {
      b.moveTo('10.77.0.2/24', 'fd00:77::2/64')
      const first = await join(lan, a, 'first')
      const second = await join(lan, b, 'second', lan.token, '--host', '0.0.0.0')
      assert.match(`${b.exec(['ss', '-Hltn'])}`, /^LISTEN.* 0\.0\.0\.0:7645 .*\n$/)
      await first.event('node-joined')
      for (const address of ['fd00:77::1/64', 'fd00:77::beef/64', 'fd00:88::1/64'])
        a.exec(['ip', 'address', 'add', address, 'dev', 'eth0', 'nodad'])
      const saved = () => new Login(second.home).saved().addresses
      await until(() => saved().includes('/ip6/fd00:88::1/tcp/7645'))
      const ips = ['ip4/10.77.0.1', 'ip4/10.77.0.2', 'ip6/fd00:77::1', 'ip6/fd00:88::1']
      assert.deepEqual(
        saved().sort(),
        ips.map(ip => `/${ip}/tcp/7645`)
      )
      assert(!first.events.some(({ event }) => event === 'node-left'))
    }))
})
