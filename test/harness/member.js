import { PROTOCOL_VERSION } from '../../src/protocol/limits.js'
import { Mesh } from '../../src/mesh/mesh.js'
import { LEASE_AT_NODE } from '../../src/mesh/protocols.js'
import { decodeToken } from '../../src/protocol/token.js'
import { until } from './processes.js'

/** A real peer of a test's mesh that passes for a node and does only what the test tells it to. */
export class Member {
  adverts = []

  static async join(mesh, presence = {}, key = decodeToken(mesh.token).key) {
    const member = new Member()
    const describe = () => ({
      ...{
        name: 'member',
        version: '0.1.0',
        protocol: PROTOCOL_VERSION,
        platform: 'linux',
        arch: 'x64',
        nodeVersion: '20',
        runtimes: [],
        counters: {}
      },
      ...{ state: 'working', cards: [], hasGrowCommand: false, cpus: 1, ramGb: 1, freeCpus: 1, freeRamGb: 1 },
      ...presence
    })
    member.mesh = await Mesh.create({
      key,
      addresses: decodeToken(mesh.token).addresses,
      mdns: false,
      node: { host: '127.0.0.1', port: 0, describe, adverts: () => [] }
    })
    member.mesh.on('advert', advert => member.adverts.push(advert))
    await member.mesh.start()
    return member
  }

  /** Opens a lease stream to the owner of the first job that it hears of. */
  async attach(epoch = 0) {
    const { owner, jobId } = await until(() => this.adverts.find(advert => this.mesh.isLinked(advert.owner)))
    const received = []
    const channel = this.mesh.open(owner, LEASE_AT_NODE).listen({ onMessage: message => received.push(message) })
    channel.send({ type: 'attach', jobId, name: 'member', epoch, received: 0, sentAtMs: 0 })
    return { channel, jobId, next: type => until(() => received.find(message => message.type === type)) }
  }

  /** A bare libp2p stream, with these bytes on it. Resolves when the other end has ended it. */
  async sendRaw(peerId, protocol, bytes) {
    const stream = await this.mesh.host.dialProtocol(
      this.mesh.host.getPeers().find(peer => peer.toString() === peerId),
      protocol
    )
    stream
      .sink(
        (async function* () {
          yield bytes
          await until(() => stream.status !== 'open')
        })()
      )
      .catch(() => {})
    await until(() => stream.status !== 'open')
  }
}
