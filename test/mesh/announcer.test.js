import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { Member } from '../harness/member.js'
import { until } from '../harness/processes.js'

describe('a node’s presence', () => {
  const key = newMeshKey()
  let meshes
  beforeEach(() => (meshes = []))
  afterEach(() => Promise.all(meshes.map(mesh => mesh.stop())))

  async function join(presence) {
    const token = encodeToken({ key, addresses: meshes[0]?.nodeAddresses() ?? [] })
    meshes.push((await Member.join({ token }, presence)).mesh)
    return meshes.at(-1)
  }

  it('reaches linked peers when it changes', async () => {
    const presence = { state: 'working' }
    const node = await join(presence)
    const other = await join()
    await until(() => other.nodes.has(node.peerId))
    presence.state = 'paused'
    node.announce()
    await once(other, 'nodes')
    assert.equal(other.nodes.get(node.peerId).state, 'paused')
  })

  it('is gossiped to a node that cannot be dialed, which then dials', async () => {
    const hub = await join({ refusesToRelay: true })
    const walled = await join()
    await until(() => hub.nodes.has(walled.peerId))
    // From now on it names an address that drops every connection.
    const wall = createServer(socket => socket.destroy())
      .listen(0, '127.0.0.1')
      .unref()
    await once(wall, 'listening')
    const addresses = [`/ip4/127.0.0.1/tcp/${wall.address().port}`]
    const self = walled.self.bind(walled)
    walled.self = () => ({ ...self(), addresses })
    walled.announce()
    await until(() => hub.nodes.get(walled.peerId).addresses[0] === addresses[0])
    const late = await join()
    await until(() => late.nodes.has(walled.peerId))
    const [connection] = late.host.getConnections().filter(({ remotePeer }) => `${remotePeer}` === walled.peerId)
    assert.equal(connection.direction, 'inbound')
    wall.close()
  })
})
