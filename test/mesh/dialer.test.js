import assert from 'node:assert/strict'
import { Dialer } from '../../src/mesh/dialer.js'
import { encodeToken, newMeshKey } from '../../src/protocol/token.js'
import { Member } from '../harness/member.js'
import { until } from '../harness/processes.js'

describe('the dialer', () => {
  it('notices an address that turns out to be its own', async () => {
    const { mesh } = await Member.join({ token: encodeToken({ key: newMeshKey(), addresses: [] }) })
    const failures = []
    const dialer = new Dialer(mesh.host, {
      isLinked: () => false,
      wantsMore: () => true,
      isOwnAddress: () => false,
      onFailure: (_address, failure) => failures.push(failure),
      onGone: assert.fail
    })
    try {
      dialer.seed(mesh.nodeAddresses())
      assert.equal(await until(() => failures[0]), 'self')
    } finally {
      dialer.stop()
      await mesh.stop()
    }
  })
})
