import assert from 'node:assert/strict'
import { newId } from '../../../src/protocol/queues/ids.js'
import { Lab } from './lab.js'

describe('listing a volume', () => {
  it('shows every commit, although the node that is asked first has not got its links back', async () => {
    const lab = new Lab({ random: () => 0.5 })
    try {
      const pair = lab.nodes.slice(0, 2)
      for (const node of pair) await lab.switchOn(node)
      for (const node of pair) node.everyNode = () => [node]
      for (const [at, node] of pair.entries()) {
        const removal = { path: `known to ${node.name}`, time: at + 1, commit: newId(), replaces: [] }
        await node.depot.catalogues.of('data').merge([removal])
      }
      const versions = await lab.volumes.list('data', '')
      assert.deepEqual(versions.map(version => version.path).sort(), ['known to a', 'known to b'])
    } finally {
      lab.stop()
    }
  })
})
