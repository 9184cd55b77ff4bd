import assert from 'node:assert/strict'
import fc from 'fast-check'
import { InputRow } from '../../../src/owner/job/input-row.js'
import { InputStore } from '../../../src/owner/job/input-store.js'
import { MAX_SHARD_BYTES, MAX_SHARD_PARTS } from '../../../src/protocol/limits.js'
import { CellList } from '../../../src/protocol/values/cell-list.js'
import { packCells, unpackCells } from '../../../src/protocol/values/cells.js'

const SEEDED = { seed: 15, numRuns: 200 }
const CALLERS = [{ method: undefined }, { method: undefined }, { method: 'a' }, { method: 'b' }]
const LARGE = Buffer.alloc(0.4 * MAX_SHARD_BYTES)

const range = length => Array.from({ length }, (_, at) => at)
const listOf = cells => CellList.of(packCells(cells), cells.length)
const sizeOf = inputs => inputs.reduce((sum, { cell }) => sum + listOf([cell]).bytes.length, 0)
const partOf = ({ count, index, caller, spread }) => ({ count, index, method: caller.method, spread })

/** What callers give, in turn. `isLarge` has an entry for each input. */
const gifts = fc.array(
  fc.record({
    caller: fc.nat(CALLERS.length - 1),
    spread: fc.boolean(),
    isLarge: fc.array(
      fc.nat(11).map(draw => draw === 11),
      { minLength: 1, maxLength: 6 }
    )
  }),
  { minLength: 1, maxLength: 12 }
)
const picks = fc.array(fc.tuple(fc.nat(), fc.nat()), { minLength: 1, maxLength: 10 })

/** The blocks of a row, and its model: a plain list with an entry for each input. */
function layOut(given) {
  const blocks = []
  const model = []
  for (const { caller: callerAt, spread, isLarge } of given) {
    const caller = CALLERS[callerAt]
    const start = model.length
    const index = model.filter(input => input.caller === caller).length
    const cells = isLarge.map((large, at) => (large ? LARGE : `input ${start + at}`))
    blocks.push({ start, count: cells.length, caller, index, spread, cells })
    model.push(...cells.map((cell, at) => ({ number: start + at, caller, index: index + at, spread, cell })))
  }
  return { blocks, model }
}

function pickRange(model, [first, second]) {
  const start = first % model.length
  return { start, count: 1 + (second % (model.length - start)) }
}

/** It gets cells two at a time, as from the records of a file. */
function rowOf(blocks, isBatch = false) {
  const cellsOf = ({ cells }, from, maxCount) => cells && listOf(cells.slice(from, from + Math.min(2, maxCount)))
  const row = new InputRow({ isBatch, cellsOf, partOf })
  for (const block of blocks) row.add(block)
  return row
}

describe('a row of inputs', () => {
  it('cuts the longest shard that is within the size limit and, for a batch, of one method', () => {
    const property = fc.property(gifts, picks, fc.boolean(), (given, picked, isBatch) => {
      const { blocks, model } = layOut(given)
      const row = rowOf(blocks, isBatch)
      for (const { start, count } of picked.map(pick => pickRange(model, pick))) {
        const isOfOneMethod = inputs => inputs.every(({ caller }) => caller.method === inputs[0].caller.method)
        const fits = inputs => (isBatch ? isOfOneMethod(inputs) : sizeOf(inputs) <= MAX_SHARD_BYTES)
        const longest = range(count + 1).findLast(length => fits(model.slice(start, start + length)))
        assert.equal(row.fit(start, count), longest)
      }
    })
    fc.assert(property, SEEDED)
  })

  it('packs any range with each input’s own cell, index, method and manner, in as few parts as can be', () => {
    const property = fc.property(gifts, picks, (given, picked) => {
      const { blocks, model } = layOut(given)
      const row = rowOf(blocks.toReversed())
      for (const { start, count } of picked.map(pick => pickRange(model, pick))) {
        const inputs = model.slice(start, start + count)
        const { payload, parts } = row.pack(start, count)
        assert.ok(listOf(inputs.map(input => input.cell)).bytes.equals(payload))
        assert.deepEqual(
          parts.flatMap(part => range(part.count).map(at => [part.index + at, part.method, part.spread])),
          inputs.map(({ index, caller, spread }) => [index, caller.method, spread])
        )
        const startsPart = ({ caller, spread }, at) =>
          caller !== inputs[at - 1]?.caller || spread !== inputs[at - 1].spread
        assert.equal(parts.length, inputs.filter(startsPart).length)
      }
    })
    fc.assert(property, SEEDED)
  })

  it('gives each result to its caller under that caller’s index, and none for a block that has been removed', () => {
    const property = fc.property(gifts, picks, fc.array(fc.boolean(), { maxLength: 12 }), (given, picked, isGone) => {
      const { blocks, model } = layOut(given)
      const row = rowOf(blocks)
      const gone = blocks.filter((_, at) => isGone[at])
      for (const block of gone) row.remove(block)
      const isKept = ({ number }) => !gone.some(({ start, count }) => start <= number && number < start + count)
      for (const { start, count } of picked.map(pick => pickRange(model, pick))) {
        const inputs = model.slice(start, start + count)
        const shares = row.splitResults(start, count, packCells(inputs.map(input => input.number)))
        assert.deepEqual(
          shares.flatMap(([{ caller, index, count }, payload]) =>
            unpackCells(payload, count).map((result, at) => [CALLERS.indexOf(caller), index + at, result])
          ),
          inputs.filter(isKept).map(({ caller, index, number }) => [CALLERS.indexOf(caller), index, number])
        )
      }
    })
    fc.assert(property, SEEDED)
  })

  it('cuts a shard from one block without copying it', () => {
    const cells = listOf(['a', LARGE, 'b'])
    const store = new InputStore({ isPool: false, isBatch: false })
    store.add({ start: 0, count: 3, caller: CALLERS[0], index: 0, spread: false }, cells, 0)
    assert.equal(store.pack(1, 1).payload.buffer, cells.bytes.buffer)
  })

  it('passes on the results of one caller without decoding them', () => {
    const { blocks } = layOut(Array(2).fill({ caller: 0, spread: false, isLarge: [false, false] }))
    const payload = packCells([1, 2, 3])
    assert.equal(rowOf(blocks).splitResults(1, 3, payload)[0][1], payload)
  })

  it('keeps a shard to the limit on parts, and sends an input that is over the size limit alone', () => {
    const turns = range(MAX_SHARD_PARTS + 5).map(at => ({ caller: at % 2, spread: false, isLarge: [false] }))
    const { blocks } = layOut(turns)
    assert.equal(rowOf(blocks).fit(1, blocks.length - 1), MAX_SHARD_PARTS)
    blocks[0].cells[0] = Buffer.alloc(2 * MAX_SHARD_BYTES)
    assert.equal(rowOf(blocks).fit(0, 5), 1)
  })

  it('ends a shard before inputs that cannot be read, and packs no other input in their place', () => {
    const { blocks } = layOut(range(3).map(caller => ({ caller, spread: false, isLarge: [false, false] })))
    blocks[1].cells = undefined
    const row = rowOf(blocks)
    assert.deepEqual([row.fit(0, 6), row.fit(2, 4), row.fit(4, 2)], [2, 1, 2])
    assert.deepEqual(
      unpackCells(row.pack(2, 3).payload, 3).map(cell => cell.length),
      [0, 0, 0]
    )
  })
})

describe('the inputs of a script’s callers', () => {
  it('count as unsent until they are first in a shard, in whatever order shards are cut, and go once settled', () => {
    const property = fc.property(gifts, picks, (given, picked) => {
      const { blocks, model } = layOut(given)
      const store = new InputStore({ isPool: true, isBatch: false })
      for (const block of blocks) store.add(block, listOf(block.cells), 0)
      const unsent = new Set(model)
      for (const { start, count } of picked.map(pick => pickRange(model, pick))) {
        const inputs = model.slice(start, start + count)
        assert.equal(store.bytesOf(start, count), sizeOf(inputs))
        store.pack(start, count)
        for (const input of inputs) unsent.delete(input)
        assert.equal(store.unsentBytes, sizeOf([...unsent]))
      }
      const { start } = pickRange(model, picked[0])
      store.settle(start, model.length - start)
      store.settle(0, start)
      assert.deepEqual([store.unsentBytes, store.row.blocks], [0, []])
    })
    fc.assert(property, SEEDED)
  })
})
