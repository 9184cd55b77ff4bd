import assert from 'node:assert/strict'
import { mkdtempSync, openSync, rmSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Depot } from '../../src/volumes/depot.js'
import { LOST_AFTER_MS } from '../../src/volumes/store/attendance.js'
import { VolumeMesh } from '../../src/volumes/transfer/volume-mesh.js'
import { until } from '../harness/processes.js'
import { Peer } from './model/lab.js'

/** A depot looks again once absent nodes count as lost, which would hide a look that is missing. */
async function withoutLateLook(start) {
  const real = setTimeout
  globalThis.setTimeout = (action, ms) => real(ms === LOST_AFTER_MS ? () => {} : action, ms)
  await start().finally(() => (globalThis.setTimeout = real))
}

describe('a depot, on a stand-in for the mesh', () => {
  let dir, depot
  before(async () => {
    dir = mkdtempSync(join(tmpdir(), 'burla-depot-'))
    const options = { dir, meshId: 'mesh', nodeName: () => 'a', cacheGb: 0, isShared: false, warn: assert.fail }
    depot = new Depot(new VolumeMesh(new Peer({ on: [] }, 'a')), options, () => false, {
      environmentsOfQueues: () => [],
      removeFolder: dir => rm(dir, { recursive: true, force: true })
    })
    await withoutLateLook(() => depot.start())
  })
  after(() => {
    depot?.stop()
    rmSync(dir, { recursive: true, force: true })
  })

  it('removes waste that a look had to spare once it is let go, without waiting for the next round', async () => {
    const { store, quota } = depot
    writeFileSync(join(dir, 'file'), 'text')
    const { hash } = await store.takeIn(openSync(join(dir, 'file'), 'r'), 4)
    const unpin = store.pin([hash])
    await store.settle([hash])
    quota.release(hash)
    await until(() => quota.hasSparedPinned)
    assert(store.has(hash))
    unpin()
    await until(() => !store.has(hash))
    assert.equal(quota.hasSparedPinned, false)
  })
})
