import assert from 'node:assert/strict'
import { posix } from 'node:path'
import fc from 'fast-check'
import { nest } from '../../../src/node/packages/nesting.js'

/** As Node searches, on a disk that ignores case. */
function resolve(byPlace, from, name) {
  for (let dir = from; ; dir = posix.dirname(dir)) {
    const found = byPlace.get(posix.join(dir, 'node_modules', name).toLowerCase())
    if (found !== undefined || dir === '.') return found
  }
}

describe('packages on a disk with no links', () => {
  it('each find exactly the dependencies that they have on the client', () => {
    const one = fc.record({ name: fc.constantFrom('a', 'A', 'b', 'c', '@s/a'), uses: fc.array(fc.nat(7)) })
    const check = drawn => {
      // A package has one dependency of a name, and these lead in no circle.
      const packages = drawn.map(({ name, uses }, at) => {
        const later = uses.filter(index => index > at && index < drawn.length)
        return {
          name,
          dependencies: [...new Map(later.map(index => [drawn[index].name.toLowerCase(), index])).values()]
        }
      })
      const places = nest(packages)
      const byPlace = new Map(places.flatMap((some, index) => some.map(place => [place.toLowerCase(), index])))
      assert.equal(byPlace.size, places.flat().length)
      for (const [at, { dependencies }] of packages.entries()) {
        assert.ok(places[at].length > 0)
        for (const place of places[at])
          for (const index of dependencies) assert.equal(resolve(byPlace, place, packages[index].name), index)
      }
    }
    fc.assert(fc.property(fc.array(one, { maxLength: 8 }), check), { numRuns: 500 })
  })

  it('share one copy of the version that most of them use, in a circle too', () => {
    const packages = [
      { name: 'unit', dependencies: [] },
      { name: 'unit', dependencies: [2] },
      { name: 'x', dependencies: [1] },
      { name: 'y', dependencies: [1] }
    ]
    assert.deepEqual(nest(packages).slice(0, 2), [['0/node_modules/unit'], ['node_modules/unit']])
  })

  it('refuse versions that would have to be nested for ever', () => {
    const packages = ['a', 'b', 'a', 'b'].map((name, at) => ({ name, dependencies: [(at + 1) % 4] }))
    assert.throws(() => nest(packages), /need each other in a circle/)
  })
})
