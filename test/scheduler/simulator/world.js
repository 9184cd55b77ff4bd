/** A seeded source of chance and a queue of things that happen. Nothing else in a simulation may be random or timed. */
export class World {
  nowMs = 0
  #seed
  #queue = []
  #serial = 0

  constructor(seed) {
    this.#seed = Math.imul(seed + 1, 0x9e3779b1) || 1
  }

  random() {
    this.#seed ^= this.#seed << 13
    this.#seed ^= this.#seed >>> 17
    this.#seed ^= this.#seed << 5
    return (this.#seed >>> 0) / 2 ** 32
  }

  between(low, high) {
    return low + this.random() * (high - low)
  }

  pick(choices) {
    return choices[Math.floor(this.random() * choices.length)]
  }

  after(delayMs, action) {
    const heap = this.#queue
    let at = heap.push({ atMs: this.nowMs + delayMs, serial: this.#serial++, action }) - 1
    for (let up; at > 0 && this.#before(at, (up = (at - 1) >> 1)); at = up) [heap[at], heap[up]] = [heap[up], heap[at]]
  }

  /** Returns whether `isDone` came true in time. */
  runUntil(limitMs, isDone = () => false) {
    while (this.#queue[0]?.atMs <= limitMs && !isDone()) {
      const next = this.#pop()
      this.nowMs = next.atMs
      next.action()
    }
    return isDone()
  }

  #before(a, b) {
    const [x, y] = [this.#queue[a], this.#queue[b]]
    return x.atMs < y.atMs || (x.atMs === y.atMs && x.serial < y.serial)
  }

  #pop() {
    const heap = this.#queue
    const [first] = heap
    heap[0] = heap.at(-1)
    heap.pop()
    for (let at = 0, child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && this.#before(child + 1, child)) child++
      if (!this.#before(child, at)) break
      ;[heap[at], heap[child]] = [heap[child], heap[at]]
    }
    return first
  }
}

/** Something that runs a state machine, has a clock of its own, and can be frozen or killed. */
export class Machine {
  alive = true
  frozen = false
  #held = []

  constructor(world) {
    this.world = world
    this.clockOffsetMs = world.between(-3.6e6, 3.6e6)
  }

  get nowMs() {
    return this.world.nowMs + this.clockOffsetMs
  }

  /** Now, or on thawing; never once dead. */
  when(action) {
    if (this.frozen) this.#held.push(action)
    else if (this.alive) action()
  }

  after(delayMs, action) {
    this.world.after(delayMs, () => this.when(action))
  }

  every(periodMs, action) {
    this.after(periodMs, () => action() !== false && this.every(periodMs, action))
  }

  freeze(forMs, onThaw = () => {}) {
    if (this.frozen) return
    this.frozen = true
    this.world.after(forMs, () => {
      this.frozen = false
      onThaw()
      for (const action of this.#held.splice(0)) this.when(action)
    })
  }
}
