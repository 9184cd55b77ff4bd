import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { peerIdFromString } from '@libp2p/peer-id'
import { relayOf } from '../../../src/mesh/wire/circuits.js'
import { encodeToken, newMeshKey } from '../../../src/protocol/token.js'
import { Member } from '../../harness/member.js'
import { until } from '../../harness/processes.js'

const ECHO = '/test/echo'

describe('a circuit', () => {
  const key = newMeshKey()
  let relay, near, far, other
  const all = () => [relay, near, far, other]

  /** It dials the relay, and nothing else by itself. */
  async function join() {
    const { mesh } = await Member.join({ token: encodeToken({ key, addresses: [] }) })
    if (!relay) return mesh
    const { tcp } = mesh.host.services
    const dial = tcp.dial.bind(tcp)
    const addresses = relay.self().addresses
    tcp.dial = (to, options) => (addresses.includes(`${to}`) ? dial(to, options) : Promise.reject(new Error('blocked')))
    mesh.dialer.isBlocked = () => false
    mesh.dialer.seed(addresses)
    await until(() => mesh.nodes.has(relay.peerId))
    return mesh
  }

  beforeEach(async () => {
    relay = undefined
    relay = await join()
    near = await join()
    far = await join()
    other = await join()
  })
  afterEach(() => Promise.all(all().map(mesh => mesh.stop())))

  const dialFar = () => near.host.services.circuits.dial(relay.peerId, far.peerId)

  it('carries more than a window each way, and shows the relay none of it', async () => {
    const seen = []
    for (const { muxer } of relay.host.getConnections()) muxer.socket.on('data', chunk => seen.push(chunk))
    await far.host.handle(ECHO, ({ stream }) => void stream.sink(stream.source))
    const connection = await dialFar()
    const stream = await connection.newStream(ECHO)
    const sent = randomBytes(10e6)
    void stream.sink([sent])
    const echoed = []
    for await (const bytes of stream.source) echoed.push(bytes.subarray())
    assert(Buffer.concat(echoed).equals(sent))
    assert.deepEqual([relayOf(connection), connection.limits], [relay.peerId, undefined])
    const passed = Buffer.concat(seen)
    assert(passed.length > 2 * sent.length)
    assert(!passed.includes(sent.subarray(0, 32)) && !passed.includes(ECHO))
  })

  it('is refused if the relay connects another peer than it says', async () => {
    const server = relay.host.services.relay
    const stopHop = server.stopHop.bind(server)
    const [toOther] = relay.host.getConnections(peerIdFromString(other.peerId))
    server.stopHop = ({ request }, options) => stopHop({ connection: toOther, request }, options)
    await assert.rejects(dialFar(), /another peer/)

    const peer = { id: other.host.peerId.toMultihash().bytes, addrs: [] }
    server.stopHop = ({ connection, request }, options) =>
      stopHop({ connection, request: { ...request, peer } }, options)
    const opened = []
    far.host.addEventListener('connection:open', ({ detail }) => opened.push(detail))
    const ended = await dialFar().catch(() => undefined)
    await until(() => ended?.status !== 'open')
    assert.deepEqual(opened, [])
  })

  it('leaves no stream at the relay when it ends', async () => {
    const circuitStreams = () =>
      relay.host.getConnections().flatMap(({ streams }) => streams.filter(one => one.protocol?.includes('circuit')))
    const connection = await dialFar()
    assert.equal(circuitStreams().length, 2)
    await connection.close()
    await until(() => circuitStreams().length === 0 && !far.isLinked(near.peerId))
  })
})
