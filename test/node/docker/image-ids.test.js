import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ImageIds } from '../../../src/node/docker/image-ids.js'

describe('the ids of copied images', () => {
  it('outlast a restart and another writer, and a damaged file costs only them', () => {
    const dir = mkdtempSync(join(tmpdir(), 'burla-ids-'))
    const [a, b] = ['a', 'b'].map(digit => digit.repeat(64))
    const daemon = new ImageIds(dir)
    assert.equal(daemon.get(a), undefined)
    new ImageIds(dir).set(a, 'sha256:1')
    daemon.set(b, 'sha256:2')
    const restarted = new ImageIds(dir)
    assert.deepEqual([restarted.get(a), restarted.get(b)], ['sha256:1', 'sha256:2'])
    writeFileSync(join(dir, 'image-ids.json'), '{')
    assert.equal(new ImageIds(dir).get(a), undefined)
    rmSync(dir, { recursive: true })
  })
})
