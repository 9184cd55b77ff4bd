import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { Dialer } from '../../src/mesh/dialer.js'
import { CONNECTED } from '../../src/mesh/wire/transport.js'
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
      isInCrowd: () => false,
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

  describe('in a crowd', () => {
    let dialer, dials, linked, isLinking
    const addressOf = at => `/ip4/127.0.0.1/tcp/${at + 1}`
    beforeEach(() => {
      dials = []
      linked = new Set()
      isLinking = false
      const dial = (address, { onProgress }) =>
        new Promise(resolve => dials.push({ address: `${address}`, resolve, onProgress }))
      const hooks = {
        isLinked: peerId => linked.has(peerId),
        wantsMore: () => true,
        isLinking: () => isLinking,
        isInCrowd: () => true,
        isOwnAddress: () => false
      }
      dialer = new Dialer({ peerId: 'self', dial }, hooks)
    })
    afterEach(() => dialer.stop())

    it('dials a few peers at a time, and skips one that has dialed meanwhile', async () => {
      for (let at = 0; at < 5; at++) dialer.offer([addressOf(at)], `peer-${at}`)
      assert.equal(await until(() => dials.length), 3)
      linked.add('peer-0').add('peer-3')
      dials[0].resolve({ remotePeer: 'peer-0' })
      assert.equal((await until(() => dials[3])).address, addressOf(4))
    })

    it('takes a peer for blocked when its dial is stuck, and not when only its handshake is slow', async () => {
      for (const at of [0, 1]) dialer.offer([addressOf(at)], `peer-${at}`)
      await until(() => dials.length === 2)
      dials[0].onProgress({ type: CONNECTED })
      await until(() => dialer.isBlocked('peer-1'))
      assert.equal(dialer.isBlocked('peer-0'), false)
    })

    it('lets the other go first for as long as links keep coming', async () => {
      isLinking = true
      dialer.offer([addressOf(0)], 'first', { yields: true })
      await sleep(700)
      assert.deepEqual(dials, [])
      isLinking = false
      assert.equal((await until(() => dials[0])).address, addressOf(0))
    })
  })
})
