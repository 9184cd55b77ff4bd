import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { CLI } from '../../scripts/local-mesh.js'
import { TestMesh } from './mesh.js'

const ip = (...args) => execFileSync('ip', args, { stdio: ['ignore', 'pipe', 'pipe'] })

export const canMakeLan =
  process.platform === 'linux' &&
  process.getuid() === 0 &&
  ['ip', 'nft'].every(tool => spawnSync(tool, ['-V']).status !== null)
export const LAN_NEEDS = 'root, iproute2 and nftables'

/** An nftables verdict that answers with a reset, and lets the other side’s resets in. */
export const RESET = 'tcp flags & rst == 0 reject with tcp reset'

/** A rule by which a host accepts no TCP connection, and still makes its own. */
export const closed = (verdict = 'drop') => `iifname eth0 tcp flags & (syn | ack) == syn ${verdict}`

/** The hosts share this machine's CPUs with other tests, whose load would keep a node with default flags from working. */
const AS_IF_IDLE = ['sh', '-c', 'mount --bind /dev/null /proc/stat && exec "$@"', 'sh']

/** The findings of a run of `doctor --json`, one on each line. */
export async function findingsOf(doctor) {
  const { code, stdout } = await doctor.ended
  const { ok, findings } = JSON.parse(stdout)
  assert.equal(code, ok ? 0 : 1)
  return findings.map(({ level, check, message, remedy }) => `${level} ${check}: ${message} ${remedy}`).join('\n')
}

/** One host of a `Lan`. */
class Host {
  constructor(namespace, address) {
    Object.assign(this, {
      namespace,
      address,
      node: ['ip', 'netns', 'exec', namespace, ...AS_IF_IDLE, process.execPath]
    })
  }

  exec(args, input) {
    return execFileSync('ip', ['netns', 'exec', this.namespace, ...args], { input, stdio: 'pipe' })
  }

  /** Replaces its addresses, which are written with their prefix lengths. A link-local one stays. */
  moveTo(...addresses) {
    ip('-n', this.namespace, 'address', 'flush', 'dev', 'eth0', 'scope', 'global')
    for (const address of addresses) {
      const isIp6 = address.includes(':')
      ip('-n', this.namespace, 'address', 'add', address, 'dev', 'eth0', ...(isIp6 ? ['nodad'] : []))
      if (!isIp6) ip('-n', this.namespace, 'route', 'replace', 'default', 'dev', 'eth0')
    }
    this.address = addresses[0]?.split('/')[0]
  }

  /** Replaces the rules for incoming packets, such as `ip saddr 10.77.0.2 drop`. With none, the host is healed. */
  filter(...rules) {
    this.exec(
      ['nft', '-f', '-'],
      `flush ruleset\ntable inet faults { chain in { type filter hook input priority 0;\n${rules.join('\n')}\n}\n}\n`
    )
  }
}

/** Hosts in network namespaces on a bridge that is in one of its own, so nothing reaches the real network. */
export class Lan extends TestMesh {
  hosts = []
  #prefix = `burla-${randomBytes(3).toString('hex')}`
  #namespaces = []

  constructor(count, { defaultRoute = true } = {}) {
    super()
    const hub = this.#namespace('switch')
    ip('-n', hub, 'link', 'add', 'br0', 'up', 'type', 'bridge', 'mcast_snooping', '0')
    for (let number = 1; number <= count; number++) {
      const host = this.#plugIn(`10.77.0.${number}`, hub, [`port${number}`, 'master', 'br0'])
      if (defaultRoute) ip('-n', host.namespace, 'route', 'add', 'default', 'dev', 'eth0')
    }
  }

  /** A new host at 192.168.1.2, whose connections `router` masquerades. Nothing on the LAN has a route to it. */
  behindNat(router) {
    const host = this.#plugIn('192.168.1.2', router.namespace, ['inside'])
    ip('-n', router.namespace, 'address', 'add', '192.168.1.1/24', 'dev', 'inside')
    ip('-n', host.namespace, 'route', 'add', 'default', 'via', '192.168.1.1')
    for (const setting of ['ip_forward', 'conf/eth0/arp_ignore'])
      router.exec(['tee', `/proc/sys/net/ipv4/${setting}`], '1')
    const rules = 'table ip nat { chain out { type nat hook postrouting priority 100; oifname eth0 masquerade; }; }'
    router.exec(['nft', '-f', '-'], `${rules}\n`)
    return host
  }

  /** All namespaces share one table of 1,024 ARP entries, which 33 hosts overflow. Permanent entries do not count. */
  pinNeighbours() {
    const lines = this.hosts.map(({ namespace, address }) => {
      const [card] = JSON.parse(ip('-n', namespace, '-json', 'link', 'show', 'eth0'))
      return `neighbour add ${address} lladdr ${card.address} dev eth0 nud permanent\n`
    })
    for (const host of this.hosts) host.exec(['ip', '-batch', '-'], lines.join(''))
  }

  /** `burla-node join` with these arguments and no others, mDNS included. */
  join(host, args, { name = `host-${this.hosts.indexOf(host) + 1}`, env } = {}) {
    return this.launch(name, args, { node: host.node, env: { BURLA_MDNS: '', ...env } })
  }

  scriptOn(host, source, env, options) {
    return this.script(source, { node: host.node, env: { BURLA_MDNS: '', ...env }, ...options })
  }

  /** A command of a client on that host. */
  cliOn(host, args, env) {
    return this.run([...host.node, CLI, ...args], { env: { BURLA_MDNS: '', ...env } })
  }

  /** What `doctor` finds there, one line for each finding. */
  doctorOn(host, env) {
    return findingsOf(this.cliOn(host, ['doctor', '--json'], env))
  }

  async stop() {
    try {
      await super.stop()
    } finally {
      for (const namespace of this.#namespaces) ip('netns', 'delete', namespace)
    }
  }

  /** A new host, with a cable to that port of another namespace. */
  #plugIn(address, namespace, port) {
    const host = new Host(this.#namespace(this.hosts.length + 1), address)
    ip('-n', namespace, 'link', 'add', ...port, 'up', 'type', 'veth', 'peer', 'name', 'eth0', 'netns', host.namespace)
    ip('-n', host.namespace, 'address', 'add', `${address}/24`, 'dev', 'eth0')
    for (const device of ['lo', 'eth0']) ip('-n', host.namespace, 'link', 'set', device, 'up')
    this.hosts.push(host)
    return host
  }

  #namespace(suffix) {
    const name = `${this.#prefix}-${suffix}`
    ip('netns', 'add', name)
    this.#namespaces.push(name)
    return name
  }
}

export async function withLan(count, options, test) {
  const lan = new Lan(count, options)
  try {
    await test(lan, ...lan.hosts)
  } finally {
    await lan.stop()
  }
}
