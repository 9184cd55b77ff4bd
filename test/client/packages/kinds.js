/** The source of a package with one of each way in which packages keep what their values need. */
export const KINDS = `
  const NOTHING = {}
  const TAG = Symbol('tag')
  const notes = new WeakMap()
  const hashes = new WeakMap()
  let lastHash = 0
  const hashOf = key => hashes.get(key) ?? hashes.set(key, ++lastHash).get(key)
  class Hidden { constructor(n) { this.n = n } twice() { return 2 * this.n } }
  class Box {
    constructor(value = NOTHING) { this.value = value; this.hidden = new Hidden(4); this[TAG] = 't'; notes.set(this, 'note') }
    show() { return [this.value === NOTHING, this.hidden instanceof Hidden, this.hidden.twice(), this[TAG], notes.get(this)] }
  }
  class Purse { #cents; constructor(cents) { this.#cents = cents } show() { return this.#cents } }
  class Column { constructor(data) { this.at = index => data[index] + this.offset; this.data = () => data; this.offset = 1 } show() { return this.at(1) } }
  class Index {
    constructor(keys) { this.table = Object.fromEntries(keys.map(key => [hashOf(key), key])) }
    has(key) { return this.table[hashOf(key)] === key }
  }
  class Counter { constructor() { let count = 0; this.inner = { next: () => ++count } } }
  const rowOf = unit => class Row { constructor(n) { this.n = n } show() { return this.n + unit } }
  class Fault extends Error { name = 'Fault'; show() { return this.message } }`

export const EXPORTS = '{ Box, Purse, Column, Index, Counter, Fault, rowOf }'
