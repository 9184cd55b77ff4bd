import assert from 'node:assert/strict'
import { createSecretKey } from 'node:crypto'
import { Socket } from 'node:net'
import { inspect } from 'node:util'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { encodeCbor } from '../../src/protocol/cbor.js'
import { ProtocolError } from '../../src/protocol/errors.js'
import { MIB } from '../../src/protocol/limits.js'
import { CellList, holdsCells } from '../../src/protocol/values/cell-list.js'
import { CellWriter } from '../../src/protocol/values/cell-writer.js'
import { fromCell, packCells, toCell, unpackCells } from '../../src/protocol/values/cells.js'

/** A value has two ways, alone and in a shard. They must agree to the byte, since checkpoints know inputs by those. */
async function travel(value) {
  const writer = new CellWriter()
  await writer.add(value, undefined)
  const cells = CellList.of(writer.take(), 1)
  const alone = await toCell(value)
  assert.ok(Buffer.from(packCells([cells.cellAt(0)])).equals(packCells([alone])), 'the bytes differ')
  return cells.valueAt(0, undefined)
}
const show = value => inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null, showHidden: true })

async function assertTravels(value) {
  const copy = await travel(value)
  assert.equal(show(copy), show(value))
  return copy
}

function refusal(value) {
  try {
    new CellWriter().add(value, undefined)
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

describe('a shard of values', () => {
  const numbers = fc.oneof(
    fc.double(),
    fc.integer({ min: -(2 ** 33), max: 2 ** 33 }),
    fc.constantFrom(23, 24, 255, 256, 65_535, 65_536, -24, -25, -(2 ** 31), 2 ** 31, 2 ** 32 - 1, 2 ** 32)
  )
  const key = fc.oneof(fc.constantFrom('id', 'Aa', 'BB', 'é', 'Ã©', '7', '', '__proto__'), anyString)
  const plain = fc.anything({
    key,
    values: [
      numbers,
      anyString,
      fc.string({ maxLength: 300, size: 'max' }),
      fc.boolean(),
      fc.constantFrom(null, undefined),
      fc.array(numbers, { maxLength: 20, size: 'max' })
    ],
    withDate: true,
    maxDepth: 3
  })

  function written(values) {
    const writer = new CellWriter()
    for (const value of values) writer.add(value, undefined)
    return writer.take()
  }

  it('has the cells that cbor-x makes of each, and gives the values back from any cut (property)', () => {
    const property = fc.property(fc.array(plain, { minLength: 1 }), fc.nat(), (values, cut) => {
      const payload = written(values)
      const cells = unpackCells(payload, values.length)
      assert.deepEqual(Buffer.from(encodeCbor(cells)), Buffer.from(encodeCbor(values.map(value => toCell(value)))))
      const rest = values.slice(cut % values.length)
      const bytes = CellList.of(payload, values.length).slice(cut % values.length, values.length).bytes
      const list = CellList.of(bytes, rest.length)
      assert.equal(show(rest.map((_, at) => list.valueAt(at, undefined))), show(rest))
    })
    fc.assert(property, { seed: 20, numRuns: 1000 })
  })

  it('keeps what sets an object apart from its like neighbours', async () => {
    const like = () => ({ id: 1, tags: ['a'], when: new Date(5) })
    const shared = { n: 1 }
    const odd = [
      Object.freeze(like()),
      Object.defineProperty(like(), 'hidden', { value: 1 }),
      Object.defineProperty(like(), 'id', { writable: false }),
      { ...like(), [Symbol.for('mark')]: 1 },
      { ...like(), id: -0 },
      { ...like(), tags: Object.assign(['a'], { extra: 1 }) },
      { ...like(), when: Object.assign(new Date(5), { zone: 'UTC' }) },
      Object.assign(Object.create(null), like()),
      [...Array.from({ length: 40 }, like), shared, shared]
    ]
    for (const value of odd) await assertTravels(value)
    const [first, second] = (await travel(odd.at(-1))).slice(-2)
    assert.equal(first, second)
  })

  it('reads a getter once, and is unharmed by a value that it refuses', () => {
    let reads = 0
    const writer = new CellWriter()
    writer.add(
      {
        a: 1,
        get b() {
          return ++reads
        }
      },
      undefined
    )
    assert.throws(() => writer.add({ a: 1, b: new WeakMap() }, undefined))
    writer.add({ a: 2 }, undefined)
    assert.deepEqual(
      unpackCells(writer.take(), 2).map(cell => fromCell(cell)),
      [{ a: 1, b: 1 }, { a: 2 }]
    )
  })

  it('is read as cbor-x reads it, or refused, when it is damaged (property)', () => {
    const sample = written([{ id: 70_000, name: 'é', at: [1.5, null] }, 'text', -300, { more: new Date(0) }])
    const outcome = read => {
      try {
        return show(read())
      } catch (error) {
        assert.ok(error instanceof ProtocolError, error)
        return 'refused'
      }
    }
    const property = fc.property(fc.nat(sample.length - 1), fc.nat(255), (at, byte) => {
      const payload = sample.with(at, byte)
      if (!holdsCells(payload, 4)) return
      const list = CellList.of(payload, 4)
      for (const [place, cell] of unpackCells(payload, 4).entries())
        assert.equal(
          outcome(() => list.valueAt(place, undefined)),
          outcome(() => fromCell(cell))
        )
    })
    fc.assert(property, { seed: 21, numRuns: 3000 })
    assert.deepEqual(
      [holdsCells(sample, 4), holdsCells(sample, 3), holdsCells(sample.subarray(0, -1), 4)],
      [true, false, false]
    )
  })
})
