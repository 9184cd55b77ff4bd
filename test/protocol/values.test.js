import assert from 'node:assert/strict'
import { createSecretKey } from 'node:crypto'
import { Socket } from 'node:net'
import { inspect } from 'node:util'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { MIB } from '../../src/protocol/limits.js'
import { fromCell, packCells, toCell, unpackCells } from '../../src/protocol/values/cells.js'

const travel = async value => fromCell(unpackCells(packCells([await toCell(value)]), 1)[0])
const show = value => inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null, showHidden: true })

async function assertTravels(value) {
  const copy = await travel(value)
  assert.equal(show(copy), show(value))
  return copy
}

function refusal(value) {
  try {
    toCell(value)
  } catch (error) {
    return error.toError('result').message
  }
  assert.fail('it was not refused')
}

const anyString = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc
    .array(fc.oneof(fc.nat(0xffff), fc.constantFrom(0xfeff, 0xd800, 0xdc00)), { maxLength: 90, size: 'max' })
    .map(units => String.fromCharCode(...units))
)
const anyValue = fc.anything({
  key: fc.oneof(anyString, fc.constantFrom('__proto__', 'constructor', 'toString', 'then', '0', 'length')),
  values: [
    anyString,
    fc.double(),
    fc.maxSafeInteger(),
    fc.boolean(),
    fc.constantFrom(null, undefined, -0),
    fc.uint8Array().map(Buffer.from),
    fc.array(fc.double(), { minLength: 16, maxLength: 40 })
  ],
  withBigInt: true,
  withBoxedValues: true,
  withDate: true,
  withMap: true,
  withSet: true,
  withNullPrototype: true,
  withSparseArray: true,
  withTypedArray: true
})

/** `showHidden` would also print the pool behind a small Buffer, which rightly differs. */
const describeFully = value => inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null })

describe('the value codec', () => {
  it('returns any value as it was (property)', () =>
    fc.assert(
      fc.asyncProperty(anyValue, async value =>
        assert.equal(describeFully((await travel([value]))[0]), describeFully(value))
      ),
      { seed: 1, numRuns: 2000 }
    ))

  it('keeps any pattern of sharing and cycles (property)', () => {
    const makers = [() => ({}), () => [], () => new Map(), () => new Set()]
    const graph = fc.record({
      kinds: fc.array(fc.nat(3), { minLength: 1, maxLength: 8 }),
      edges: fc.array(fc.tuple(fc.nat(), fc.nat()))
    })
    const edgesOf = nodes =>
      nodes.map(node => [...(node.values?.() ?? Object.values(node))].map(child => nodes.indexOf(child)))
    const property = fc.asyncProperty(graph, async ({ kinds, edges }) => {
      const nodes = kinds.map(kind => makers[kind]())
      for (const [at, [from, to]] of edges.entries()) {
        const [parent, child] = [nodes[from % nodes.length], nodes[to % nodes.length]]
        if (parent instanceof Map) parent.set(at, child)
        else if (parent instanceof Set) parent.add(child)
        else parent[Array.isArray(parent) ? parent.length : `k${at}`] = child
      }
      assert.deepEqual(edgesOf(await travel(nodes)), edgesOf(nodes))
    })
    return fc.assert(property, { seed: 2, numRuns: 500 })
  })

  it('keeps what cbor-x alone would change', async () => {
    const buffer = new ArrayBuffer(16)
    const values = [
      -0,
      `\ufeff${'long '.repeat(20)}`,
      'lone \ud800',
      JSON.parse('{"__proto__": 1}'),
      new DataView(buffer, 2, 4),
      new ArrayBuffer(2, { maxByteLength: 8 }),
      new URL('https://example.com/?a#b').href,
      Object.assign(/a/gy, { lastIndex: 3 }),
      'text'.match(/(?<letter>x)/),
      Object.assign(
        Array.from({ length: 100 }, (_, x) => x),
        { note: 1 }
      ),
      Object.assign(new Float32Array(100), { shape: [10, 10] }),
      Object.freeze({ [Symbol.for('key')]: Symbol.iterator }),
      Object.assign(new AggregateError([new RangeError('inner')], 'outer', { cause: { deep: 1 } }), { code: 'E' })
    ]
    for (const value of values) assert.equal(describeFully(await travel(value)), describeFully(value))
    const [bytes, floats] = await assertTravels([new Uint8Array(buffer, 1), new Float64Array(buffer, 8)])
    assert.equal(bytes.buffer, floats.buffer)
  })

  it('carries Node’s and the web’s own kinds', async () => {
    const [url, file, exception, key] = await travel([
      new URL('https://example.com/a'),
      new File(['hi'], 'a.txt'),
      new DOMException('no', 'AbortError'),
      createSecretKey('k')
    ])
    assert.deepEqual(
      [url instanceof URL, url.href, file.name, await file.text(), exception.code, `${key.export()}`],
      [true, 'https://example.com/a', 'a.txt', 'hi', 20, 'k']
    )
  })

  it('takes objects of another realm, and reads getters', async () => {
    assert.deepEqual(
      await travel(runInNewContext('({ list: [new Map([[1, new Date(5)]])], get two() { return 2 } })')),
      { list: [new Map([[1, new Date(5)]])], two: 2 }
    )
  })

  it('sends nothing of the pool behind a small Buffer, and shares no memory with the frame', () => {
    Buffer.from('a secret')
    const cell = toCell(Buffer.from('mine'))
    assert(cell.length < 10)
    const copy = fromCell(cell)
    cell.fill(0)
    assert.equal(`${copy}`, 'mine')
  })

  it('refuses everything else, with its path', () => {
    class Local {}
    assert.match(
      refusal({ rows: [0, 1, 2, { socket: new Socket() }] }),
      /^result\.rows\[3\]\.socket cannot be sent.*instance of Socket/
    )
    assert.match(refusal(new Map([['a b', { 'x-y': () => {} }]])), /^result\.get\('a b'\)\["x-y"\] cannot.*a function/)
    const others = [
      new Local(),
      Promise.resolve(),
      new WeakSet(),
      new WeakRef({}),
      new Proxy({}, {}),
      Symbol('own'),
      [].values(),
      new Int8Array(new SharedArrayBuffer(1)),
      new Headers()
    ]
    for (const value of others) assert.match(refusal([value]), /^result\[0\] cannot/)
  })

  it('takes a linked list of any length', async () => {
    const wrappers = [
      inner => ({ inner }),
      inner => Object.freeze([inner]),
      inner => new Map([[0, inner]]),
      inner => Object.assign(Object.create(null), { inner })
    ]
    const list = Array.from({ length: 50_000 }).reduce((inner, _, at) => wrappers[at % 4](inner), 'end')
    const kindsIn = link => {
      const kinds = []
      for (; link !== 'end'; link = link.inner ?? link[0] ?? link.get(0))
        kinds.push(`${link.constructor?.name} ${Object.isFrozen(link)}`)
      return kinds
    }
    assert.deepEqual(kindsIn(await travel(list)), kindsIn(list))
  })

  it('refuses a value over its size limit', () => {
    assert.match(
      refusal({ parts: [new ArrayBuffer(200 * MIB), new ArrayBuffer(57 * MIB)] }),
      /^result\.parts\[1\].*limit of 256 MB/
    )
  })
})
