import assert from 'node:assert/strict'
import { is } from 'valibot'
import { label } from '../../src/protocol/messages/fields.js'
import { nameBeside, nameWhileAway, taggedName, withoutTag } from '../../src/protocol/namesakes.js'

const senior = { peerId: '12D3KooWaaaa', name: 'lab', seniority: '1' }
const junior = { peerId: '12D3KooWbbbb', name: 'lab', seniority: '2' }
const other = { peerId: '12D3KooWcccc', name: 'annex', seniority: '3' }

describe('namesakes', () => {
  const all = [senior, junior, other]

  it('leave the name to the senior while they run, and all have a tag while they are away', () => {
    assert.deepEqual(
      all.map(node => nameBeside(node, all)),
      ['lab', 'lab~bbbb', 'annex']
    )
    assert.deepEqual(
      all.map(node => nameWhileAway(node, all)),
      ['lab~aaaa', 'lab~bbbb', 'annex']
    )
  })

  it('have a valid name even if theirs was as long as can be', () => {
    assert(is(label, taggedName({ ...junior, name: '😀'.repeat(128) })))
    assert.equal(withoutTag(taggedName(junior)), 'lab')
  })
})
