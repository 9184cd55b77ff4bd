import assert from 'node:assert/strict'
import { gpusOf, shareOf } from '../../../src/node/resources/shares.js'

const cores = (first, count) => Array.from({ length: count }, (_, at) => `cpu${first + at}`)

/** Daemons on a machine with 8 CPUs and 30 GB. */
const wishes = (...daemons) =>
  daemons.map(({ stated, on = cores(0, 8), limit = on.length, ram, ...rest }, seat) => ({
    ...{ seat, cgroup: '/', cores: on, gpus: [], keepsGpus: false, ...rest },
    cpus: { stated, limit, machine: 8 },
    ramGb: { stated: ram, limit: 30, machine: 30 }
  }))
const sharesOf = (all, resource) => all.map(wish => shareOf(wish, all, resource))

describe('the daemons of one machine', () => {
  const LIMITED = { limit: 2 }
  for (const [title, daemons, cpus] of [
    ['one has all CPUs', [{}], [8]],
    ['three divide them whole', [{}, {}, {}], [3, 3, 2]],
    ['a stated number stands, and the others divide the rest', [{}, { stated: 5 }, {}], [2, 5, 1]],
    ['each keeps one CPU', [{ stated: 12 }, {}], [12, 1]],
    ['those on different CPUs take nothing from each other', [{ on: cores(0, 2) }, { on: cores(2, 6) }], [2, 6]],
    ['what a cgroup keeps one from using goes to the other', [{}, { ...LIMITED, cgroup: '/small' }], [6, 2]],
    ['those in one cgroup divide its limit', [LIMITED, LIMITED], [1, 1]],
    ['a limit below one CPU stands', [{ limit: 0.5 }], [0.5]]
  ])
    it(title, () => assert.deepEqual(sharesOf(wishes(...daemons), 'cpus'), cpus))

  it('divide the memory, whichever CPUs they are on', () => {
    const all = wishes({ on: cores(0, 4) }, { on: cores(4, 4) }, { ram: 5 })
    assert.deepEqual(sharesOf(all, 'ramGb'), [12.5, 12.5, 5])
  })

  it('deal out the GPUs that none keeps, each to one that sees it', () => {
    const gpus = ['a', 'b', 'c', 'd']
    const all = wishes({ gpus }, { gpus: ['b'], keepsGpus: true }, { gpus: gpus.slice(0, 3) })
    assert.deepEqual(
      all.map(wish => gpusOf(wish, all)),
      [['a', 'd'], ['b'], ['c']]
    )
  })
})
