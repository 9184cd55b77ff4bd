import assert from 'node:assert/strict'
import { once } from 'node:events'
import { PROTOCOL_VERSION } from '../../src/protocol/limits.js'
import { Member } from '../harness/member.js'
import { withMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'

const ADVERTS = 'burla/adverts/1'

describe('gossip between two peers', () => {
  /** `tell` gossips the advert of a job, and `known` resolves to the jobs that the daemon has heard of. */
  const withTeller = test =>
    withMesh([{}], async lab => {
      const { mesh } = await Member.join(lab)
      const { pubsub } = mesh.host.services
      const terms = { protocol: PROTOCOL_VERSION, serial: 1, state: 'waiting', open: 0, grow: false, done: 0 }
      const work = { needs: { milliCpus: 1000, ramMb: 0 }, codeHash: '0'.repeat(64) }
      const tell = jobId => mesh.advertise({ jobId, owner: mesh.peerId, ...terms, ...work })
      const known = async () => (await lab.status()).jobs.map(job => job.id)
      try {
        await until(() => pubsub.getSubscribers(ADVERTS).length > 0 && pubsub.streamsOutbound.size > 0)
        await test({ mesh, tell, known })
      } finally {
        await mesh.stop()
      }
    })

  // Only the built daemon has the patch that makes gossipsub keep this limit.
  it('is dropped if it has more than 256 control messages of a kind', () =>
    withTeller(async ({ mesh, tell, known }) => {
      const { pubsub } = mesh.host.services
      const sendRpc = pubsub.sendRpc.bind(pubsub)
      const tellWithGrafts = (jobId, length) => {
        const graft = Array.from({ length }, () => ({ topicID: 'none' }))
        pubsub.sendRpc = (peerId, rpc) => sendRpc(peerId, { ...rpc, control: { ...rpc.control, graft } })
        return tell(jobId)
      }
      const jobs = await until(async () => {
        await tellWithGrafts('toomanygrafts', 257)
        await tellWithGrafts('withinlimit', 256)
        return [await known()].find(ids => ids.length > 0)
      })
      assert.deepEqual(jobs, ['withinlimit'])
    }))

  it('goes on when the first of their two connections ends', () =>
    withTeller(async ({ mesh, tell, known }) => {
      const [first] = mesh.host.getConnections()
      const greeted = once(mesh, 'linked')
      await mesh.host.dial(first.remoteAddr, { force: true })
      await greeted
      first.abort(new Error('its address is gone'))
      // An advert that cannot be gossiped would go on the link.
      mesh.advertiseTo = () => {}
      const jobs = await until(async () => {
        await tell('afterwards')
        return [await known()].find(ids => ids.length > 0)
      })
      assert.deepEqual(jobs, ['afterwards'])
    }))
})
