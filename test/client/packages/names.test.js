import assert from 'node:assert/strict'
import { mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import { InstalledNames } from '../../../src/client/packages/names.js'
import { NamedRefs } from '../../../src/protocol/code/named-refs.js'
import { fromCell, toCell } from '../../../src/protocol/values/cells.js'
import { writeFiles } from '../../harness/processes.js'
import { EXPORTS, KINDS } from './kinds.js'

describe('the value codec, with names', () => {
  let root, refs, holders

  before(() => {
    root = realpathSync(mkdtempSync(join(tmpdir(), 'burla-names-')))
    const dir = join(root, 'node_modules', 'kinds')
    writeFiles(dir, {
      'package.json': { name: 'kinds', version: '1.0.0' },
      'index.js': `${KINDS}\nmodule.exports = ${EXPORTS}`
    })
    const reach = { dirs: [dir], isWorker: false, isLenient: false }
    refs = new NamedRefs(undefined, { packages: () => new InstalledNames(reach) })
    holders = holdersOf(createRequire(import.meta.url)(dir))
  })
  after(() => rmSync(root, { recursive: true }))

  /** Each wraps a list, and gives it back only if all of its state is right. */
  function holdersOf({ Box, Column, Index, Purse }) {
    const listOfBox = box => {
      assert.deepEqual(box.show(), new Box([]).show())
      return box.value
    }
    const listOfIndex = ([list, index]) => (index.has(list) ? list : undefined)
    return [
      { wrap: list => ({ list }), unwrap: ({ list }) => list },
      { wrap: list => new Box(list), unwrap: listOfBox },
      { wrap: list => new Purse(list), unwrap: purse => purse.show() },
      { wrap: list => [list, new Index([list])], unwrap: listOfIndex },
      { wrap: list => new Column(list), unwrap: column => column.data() }
    ]
  }

  /** The last holder is rare, because reading a closure takes milliseconds. */
  const anyHolder = fc.oneof({ arbitrary: fc.nat(3), weight: 30 }, { arbitrary: fc.constant(4), weight: 1 })

  /** `chain` links each node to the next, which makes long graphs deep enough to be written in parts. */
  const anyGraph = fc.record({
    kinds: fc.array(anyHolder, { minLength: 1, maxLength: 60, size: 'max' }),
    edges: fc.array(fc.tuple(fc.nat(), fc.nat())),
    chain: fc.boolean()
  })

  function nodesOf({ kinds, edges, chain }) {
    const lists = kinds.map(() => [])
    const nodes = kinds.map((kind, at) => holders[kind].wrap(lists[at]))
    if (chain) for (const [at, next] of nodes.slice(1).entries()) lists[at].push(next)
    for (const [from, to] of edges) lists[from % nodes.length].push(nodes[to % nodes.length])
    return nodes
  }

  it('keeps any pattern of sharing and cycles through a package’s hidden state (property)', () => {
    const property = fc.property(anyGraph, graph => {
      const edgesOf = nodes =>
        nodes.map((node, at) => holders[graph.kinds[at]].unwrap(node).map(child => nodes.indexOf(child)))
      const nodes = nodesOf(graph)
      assert.deepEqual(edgesOf(fromCell(toCell(nodes, refs), refs)), edgesOf(nodes))
    })
    fc.assert(property, { seed: 3, numRuns: 60 })
  })

  it('gives plain data to a reader without the package (property)', () => {
    const property = fc.property(anyGraph, graph => {
      const plain = fromCell(toCell(nodesOf(graph), refs))
      assert.equal(plain.length, graph.kinds.length)
      // Only plain data travels without refs.
      assert.doesNotThrow(() => toCell(plain))
    })
    fc.assert(property, { seed: 4, numRuns: 20 })
  })

  it('writes plain data as it does without names (property)', () => {
    const anyValue = fc.anything({ withDate: true, withMap: true, withSet: true, withTypedArray: true })
    const hex = (value, table) => Buffer.from(toCell([value], table)).toString('hex')
    fc.assert(
      fc.property(anyValue, value => assert.equal(hex(value, refs), hex(value))),
      { seed: 5, numRuns: 200 }
    )
  })
})
