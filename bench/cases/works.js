// The work that every contender does. peers.py has the same in Python.
import { randomBytes } from 'node:crypto'

export const range = count => Array.from({ length: count }, (_, x) => x)

/** Keeps each of `runners` busy with one task after another. */
export async function spread(tasks, runners) {
  const results = new Array(tasks.length)
  const queue = tasks.entries()
  await Promise.all(
    runners.map(async run => {
      for (const [at, task] of queue) results[at] = await run(task)
    })
  )
  return results
}

/** Uses CPU time, not the clock: time that a daemon takes from it makes the call longer. */
function burn(micros) {
  const start = process.cpuUsage()
  for (let used = { user: 0, system: 0 }, sink = 0; used.user + used.system < micros; used = process.cpuUsage(start))
    for (let step = 0; step < 2000; step++) sink = Math.sqrt(sink + step)
}

const doubles = { inputs: range, expected: x => x * 2, slots: 2, figure: (count, seconds) => count / seconds }

const priced = order => ({ id: order.id, name: order.name, total: order.price * order.count, isLarge: order.count > 5 })

/** `batch` is what a careful user would choose by hand. `perTask` is a count for contenders that would take minutes. */
export const WORKS = {
  tiny: { ...doubles, fn: x => x * 2, count: 1_000_000, perTask: 100_000, batch: 10_000, warmUp: 1000 },
  objects: {
    ...doubles,
    fn: priced,
    inputs: count => range(count).map(id => ({ id, name: `item ${id}`, price: id / 7, count: id % 10 })),
    expected: priced,
    count: 200_000,
    warmUp: 1000
  },
  three: {
    ...doubles,
    fn: x => x * 2,
    count: 3,
    batch: 3,
    warmUp: 3,
    repeats: 200,
    figure: (_, seconds) => seconds * 1000
  },
  '1ms': { ...doubles, fn: x => (burn(1000), x * 2), count: 8000, batch: 100, warmUp: 200 },
  '100ms': { ...doubles, fn: x => (burn(100_000), x * 2), count: 200, batch: 5, warmUp: 10 },
  skewed: {
    ...doubles,
    fn(x) {
      // It blocks without using a core, since there are eight slots and two cores.
      const ms = x < 0 ? 200 : x >= 5000 && x < 5016 ? 1000 : 0
      if (ms > 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
      return x * 2
    },
    count: 10_000,
    batch: 100,
    slots: 8,
    warmInputs: [...range(64).map(x => -1 - x), ...range(5000)],
    figure: (_, seconds) => seconds
  },
  bulk: {
    fn: bytes => bytes,
    inputs: count => range(count).map(() => randomBytes(1e6)),
    expected: bytes => bytes,
    count: 1000,
    batch: 10,
    slots: 2,
    warmUp: 20,
    figure: (count, seconds) => (2 * count) / seconds
  }
}

/** The same script's second map of that size, when V8 has compiled what runs for each input. */
WORKS['tiny-again'] = { ...WORKS.tiny, warmUp: WORKS.tiny.count }
WORKS['objects-again'] = { ...WORKS.objects, warmUp: WORKS.objects.count }
WORKS.timeout = { ...WORKS.tiny, options: { timeoutMs: 60_000 } }
WORKS['three-briefly'] = { ...WORKS.three, repeats: 20 }
WORKS['bulk-briefly'] = { ...WORKS.bulk, count: 200 }

export const one = ({ work, input }) => WORKS[work].fn(input)
export const many = ({ work, inputs }) => inputs.map(input => WORKS[work].fn(input))
