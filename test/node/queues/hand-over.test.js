import assert from 'node:assert/strict'
import { EventEmitter } from 'node:events'
import { QueueHandOver } from '../../../src/node/queues/hand-over.js'

describe('a backup that has stopped', () => {
  it('still waits for its owner, when the owner’s last append ends after the links have closed', () => {
    const mesh = Object.assign(new EventEmitter(), { peerId: 'backup', nodes: new Map([['owner', {}]]) })
    const standing = { generation: 1, awaits: [] }
    const replica = {
      ownership: { owner: 'owner', backup: 'backup' },
      standing,
      update: claim => Object.assign(replica, claim)
    }
    const handOver = new QueueHandOver({ mesh, replicas: new Map([['queue', replica]]) })
    handOver.stop()
    mesh.nodes.clear()
    handOver.onLevel(replica, { standing, isClosed: false })
    assert.deepEqual(replica.standing.awaits, ['owner'])
  })
})
