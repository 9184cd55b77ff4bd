import { execFileSync, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { TestMesh } from './mesh.js'

const ip = (...args) => execFileSync('ip', args, { stdio: ['ignore', 'pipe', 'pipe'] })

export const canMakeLan =
  process.platform === 'linux' &&
  process.getuid() === 0 &&
  ['ip', 'nft'].every(tool => spawnSync(tool, ['-V']).status !== null)
export const LAN_NEEDS = 'root, iproute2 and nftables'

/** An nftables verdict that answers with a reset, and lets the other side’s resets in. */
export const RESET = 'tcp flags & rst == 0 reject with tcp reset'

/** The hosts share this machine's CPUs with other tests, whose load would keep a node with default flags from working. */
const AS_IF_IDLE = ['sh', '-c', 'mount --bind /dev/null /proc/stat && exec "$@"', 'sh']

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

  /** Replaces the rules for incoming packets, such as `ip saddr 10.77.0.2 drop`. With none, the host is healed. */
  filter(...rules) {
    this.exec(
      ['nft', '-f', '-'],
      `flush ruleset\ntable ip faults { chain in { type filter hook input priority 0;\n${rules.join('\n')}\n}\n}\n`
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
      const host = new Host(this.#namespace(number), `10.77.0.${number}`)
      ip(
        '-n',
        hub,
        'link',
        'add',
        `port${number}`,
        'up',
        'master',
        'br0',
        'type',
        'veth',
        'peer',
        'name',
        'eth0',
        'netns',
        host.namespace
      )
      ip('-n', host.namespace, 'address', 'add', `${host.address}/24`, 'dev', 'eth0')
      for (const device of ['lo', 'eth0']) ip('-n', host.namespace, 'link', 'set', device, 'up')
      if (defaultRoute) ip('-n', host.namespace, 'route', 'add', 'default', 'dev', 'eth0')
      this.hosts.push(host)
    }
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

  async stop() {
    try {
      await super.stop()
    } finally {
      for (const namespace of this.#namespaces) ip('netns', 'delete', namespace)
    }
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
