import assert from 'node:assert/strict'
import { encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { Member } from '../harness/member.js'
import { until } from '../harness/processes.js'

describe('lease records in the DHT', () => {
  let meshes, writer, reader

  beforeEach(async () => {
    const key = newMeshKey()
    meshes = []
    for (let count = 0; count < 3; count++) {
      const token = encodeToken({ key, addresses: meshes[0]?.nodeAddresses() ?? [] })
      meshes.push((await Member.join({ token })).mesh)
    }
    writer = meshes[0]
    reader = meshes[1]
    await until(() => meshes.every(mesh => mesh.host.services.dht.routingTable.size === 2))
  })
  afterEach(() => Promise.all(meshes.map(mesh => mesh.stop())))

  const write = (jobId, renewal) =>
    writer.dht.writeLease({ jobId, node: writer.peerId, epoch: 1, renewal, cutOff: true, shards: [] })
  const renewalOf = async jobId => (await reader.dht.readLease(jobId, writer.peerId))?.renewal

  it('all reach another node, when many leases are renewed at once', async () => {
    const jobIds = Array.from({ length: 64 }, (_, at) => `job${10_000 + at}`)
    await Promise.all([1, 2, 3].flatMap(renewal => jobIds.map(jobId => write(jobId, renewal))))
    assert.equal(reader.store.recordCount, jobIds.length)
    for (const jobId of [jobIds[0], jobIds.at(-1)]) assert.equal(await renewalOf(jobId), 3)
  })

  it('stay fresh while a silent peer holds up every put', async () => {
    const { host } = meshes[2]
    await host.unhandle('/burla/kad/1')
    await host.handle('/burla/kad/1', () => {}, { maxInboundStreams: 256 })
    for (let renewal = 1; renewal <= 40; renewal++) void write('job10000', renewal)
    assert(await until(async () => (await renewalOf('job10000')) === 40))
  })
})
