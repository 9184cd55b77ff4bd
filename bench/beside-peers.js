// The benchmarks of the map itself. `inTurn` contenders give one figure a round; `atOnce` ones give lists of figures.
import { spawnSync } from 'node:child_process'
import { canRunApart } from './apart.js'

export const US = 'burla-node'
const BARE = 'the bare pipeline'
const POOL = 'a local pool of processes, batched by hand'
const ECHO = 'a bare TLS echo'
const V8 = 'v8.serialize and back, both ways'
const PARALLEL = 'GNU parallel'
const [PISCINA, RAY, DASK] = ['Piscina', 'Ray', 'Dask'].map(name => `${name}, a task per input`)
export const NEEDS_LINUX = process.platform === 'linux' ? undefined : 'Linux'

/** Another tool, as opposed to a baseline. `--ours` leaves these out. */
export const isPeer = name => /^(Piscina|Ray|Dask|joblib|HyperQueue|GNU parallel)\b/.test(name)

// Debian's moreutils has another program of that name.
const hasGnuParallel = () => `${spawnSync('parallel', ['--version']).stdout}`.startsWith('GNU parallel')

export const atLeast = (times, other, ours = US) => [
  `${ours === US ? '' : `${ours}: `}at least ${times} times ${other}`,
  figures => figures[ours] / figures[other],
  ratio => ratio >= times
]
export const atMost = (times, other, ours = US) => [
  `${ours === US ? '' : `${ours}: `}at most ${times} times ${other}`,
  figures => figures[ours] / figures[other],
  ratio => ratio <= times
]
export const under = (limit, name = US) => [
  `${name === US ? '' : `${name}: `}under ${limit}`,
  figures => figures[name],
  figure => figure < limit
]

export function besidePeers({ node, inPython, delayed, simulated, secondsToExit, rounds }) {
  const peer = (name, work) => inPython('peers.py', name, work)
  const map = (contender, work) => () => node('map.js', contender, work)
  const clusters = work => ({ Ray: () => peer('ray', work), Dask: () => peer('dask', work) })
  const threads = work => ({
    [PISCINA]: map('piscina', work),
    'Piscina, batched by hand': map('piscina-batched', work)
  })
  // Piscina is left out, since Node cannot tell one thread's CPU time.
  const busy = (work, share) => ({
    title: `CPU-bound calls of ${work.replace('ms', ' ms')}, calls/s`,
    inTurn: { [US]: map('burla', work), [POOL]: map('pool', work) },
    atOnce: clusters(work),
    goals: [atLeast(share, POOL)]
  })
  const withDelay = (title, run) => ({
    title: `${title}, by the delay each way between client and nodes`,
    lacks: canRunApart() ? undefined : 'unshare and ip',
    inTurn: Object.fromEntries([1, 20].map(ms => [`${ms} ms`, () => run(ms)]))
  })
  const delayedMap = (title, work) => withDelay(title, ms => delayed(ms, 'map.js', 'burla', work))
  const commands = runner => () => node('commands.js', runner)
  const manyMaps = count => ({
    [`${count} at once`]: () => node('many.js', count, 'at-once'),
    [`${count} in a row`]: () => node('many.js', count, 'in-a-row')
  })
  const PYTHON = `${US} from Python`
  const AGAIN = `${US}, a second time`
  const [FEW, MANY] = ['5,000,000', '50,000,000']
  return {
    tiny: {
      title: '1,000,000 tiny calls, calls/s',
      inTurn: {
        [US]: map('burla', 'tiny'),
        [AGAIN]: map('burla', 'tiny-again'),
        [BARE]: map('bare', 'tiny'),
        ...threads('tiny')
      },
      atOnce: { [PYTHON]: () => peer('burla', 'tiny'), ...clusters('tiny') },
      goals: [
        atLeast(1, 'Ray, batched by hand'),
        atLeast(0.5, BARE),
        atLeast(20, PISCINA),
        atLeast(50, RAY),
        atLeast(50, DASK),
        atLeast(20, RAY, PYTHON),
        atLeast(20, DASK, PYTHON)
      ]
    },
    objects: {
      title: '200,000 small objects in and out, calls/s',
      inTurn: {
        [US]: map('burla', 'objects'),
        [V8]: map('v8', 'objects'),
        [AGAIN]: map('burla', 'objects-again'),
        [`${V8}, a second time`]: map('v8', 'objects-again')
      },
      goals: [atLeast(1, V8)]
    },
    timeout: {
      title: '1,000,000 tiny calls with timeoutMs, calls/s',
      inTurn: { [US]: map('burla', 'timeout'), 'the same without': map('burla', 'tiny') },
      goals: [atLeast(0.5, 'the same without')]
    },
    printing: {
      title: '100,000 calls that each print a line, calls/s',
      inTurn: { [US]: () => node('printing.js'), 'the calls on small objects': map('burla', 'objects') },
      goals: [atLeast(0.25, 'the calls on small objects')]
    },
    three: {
      title: 'A warm map of 3 inputs, ms',
      inTurn: { [US]: map('burla', 'three'), [BARE]: map('bare', 'three'), ...threads('three') },
      atOnce: clusters('three'),
      goals: [atMost(0.6, RAY), atMost(1, DASK), under(5)]
    },
    many: {
      title: 'Maps of 5 inputs, of a new function, seconds for all',
      inTurn: { ...manyMaps(40), ...manyMaps(200) },
      goals: [40, 200].map(count => atMost(1, `${count} in a row`, `${count} at once`))
    },
    pandas: {
      title: 'A repeated Python map of 8 inputs that uses pandas, ms',
      atOnce: { [US]: () => inPython('pandas_map.py', 'burla'), joblib: () => inPython('pandas_map.py', 'joblib') },
      goals: [atMost(2, 'joblib')]
    },
    commands: {
      title: '`map -- true`, 2,000 times, commands/s',
      lacks: NEEDS_LINUX,
      inTurn: { [US]: commands('burla'), 'xargs -P2': commands('xargs') },
      atOnce: {
        async [PARALLEL]() {
          if (!hasGnuParallel()) return { 'skipped: it needs the package `parallel`': [] }
          const rates = []
          while (rates.length < Math.min(rounds, 3)) rates.push(await commands('parallel')())
          return { '': rates }
        },
        HyperQueue: () => inPython('hq_commands.py')
      },
      goals: [atLeast(2, PARALLEL), atLeast(2, 'HyperQueue, output kept')]
    },
    script: {
      title: 'A new script on a running cluster, start to exit, seconds',
      inTurn: {
        [US]: () => secondsToExit(() => node('script.js', 'burla')),
        'Node with Array.map': () => secondsToExit(() => node('script.js', 'plain'))
      },
      atOnce: clusters('script'),
      goals: [under(0.8), atMost(1, 'Ray'), atMost(1, 'Dask')]
    },
    '1ms': busy('1ms', 0.9),
    '100ms': busy('100ms', 0.97),
    skewed: {
      title: '10,000 tiny inputs with 16 of 1 s in a row, on 8 slots, seconds',
      inTurn: { [US]: map('burla', 'skewed'), [PISCINA]: map('piscina', 'skewed') },
      atOnce: {
        Piscina: async () => ({ 'batched by hand': [await map('piscina-batched', 'skewed')()] }),
        ...clusters('skewed')
      },
      goals: [under(1.15 * 2)]
    },
    bulk: {
      title: '1 MB inputs and results, 2 GB in all, MB/s',
      inTurn: { [US]: map('burla', 'bulk'), [ECHO]: map('tls', 'bulk'), ...threads('bulk') },
      atOnce: clusters('bulk'),
      goals: [atLeast(0.45, ECHO), atLeast(1, RAY)]
    },
    large: {
      title: 'One value of 200 MB, echoed, peak MB of the client',
      lacks: NEEDS_LINUX,
      inTurn: {
        [US]: () => node('large.js', 'burla'),
        'Node with the value and a copy': () => node('large.js', 'copy')
      },
      goals: [under(600)]
    },
    streamed: {
      title: 'Streamed inputs, seconds',
      lacks: NEEDS_LINUX,
      inTurn: { [FEW]: () => node('stream.js', 5e6), [MANY]: () => node('stream.js', 5e7) },
      goals: [atMost(11, FEW, MANY), ...[FEW, MANY].map(name => under(250, `${name}, peak MB of the client`))]
    },
    idle: {
      title: 'An idle daemon, among five',
      lacks: NEEDS_LINUX,
      atOnce: { '': () => node('idle.js') },
      goals: [under(120, 'resident MB'), under(1, '% of a core')]
    },
    'per-shard': {
      title: 'The client’s CPU time for a shard and its report, ms',
      inTurn: { [US]: () => node('per-shard.js', 'burla'), [BARE]: () => node('per-shard.js', 'bare') },
      goals: [under(0.15)]
    },
    scale: {
      title: 'One job on simulated nodes of 8 slots',
      atOnce: Object.fromEntries(
        [100, 1000].flatMap(nodes =>
          [1000, 100].map(ms => [`${nodes} nodes, calls of ${ms} ms`, () => simulated('scale.js', nodes, ms)])
        )
      )
    },
    'delayed-tiny': delayedMap('1,000,000 tiny calls, calls/s', 'tiny'),
    'delayed-three': delayedMap('A warm map of 3 inputs, ms', 'three-briefly'),
    'delayed-1ms': delayedMap('CPU-bound calls of 1 ms, calls/s', '1ms'),
    'delayed-bulk': delayedMap('1 MB inputs and results, 400 MB in all, MB/s', 'bulk-briefly'),
    'delayed-script': withDelay('A new script, seconds', ms => secondsToExit(() => delayed(ms, 'script.js', 'burla')))
  }
}
