import assert from 'node:assert/strict'
import { getEventListeners } from 'node:events'
import { firstContact } from '../../src/mesh/contact.js'
import { Mesh } from '../../src/mesh/mesh.js'
import { QUEUES } from '../../src/mesh/requests.js'
import { decodeToken } from '../../src/protocol/token.js'
import { withMesh } from '../harness/mesh.js'

describe('requests that share a signal', () => {
  it('raise no warning of a leak, and leave no listener behind', () =>
    withMesh([{}], async ({ token, daemons: [{ peerId }] }) => {
      const client = await Mesh.create({ ...decodeToken(token), mdns: false })
      const warnings = []
      const onWarning = warning => warnings.push(warning.name)
      process.on('warning', onWarning)
      try {
        await client.start()
        await firstContact(client, false)
        const { signal } = new AbortController()
        const ask = () => QUEUES.request(client, peerId, 'claims', { claims: [] }, signal)
        assert.deepEqual(await Promise.all(Array.from({ length: 20 }, ask)), Array(20).fill([]))
        assert(!warnings.includes('MaxListenersExceededWarning'))
        assert.deepEqual(getEventListeners(signal, 'abort'), [])
      } finally {
        process.off('warning', onWarning)
        await client.stop()
      }
    }))
})
