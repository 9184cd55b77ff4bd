// npm run bench [-- NAME...]: each figure beside its baseline from the same run, with every result checked.
import assert from 'node:assert/strict'
import { execFile, spawnSync } from 'node:child_process'
import { availableParallelism, cpus } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { canRunEngines, librariesOf, LocalEngine } from '../scripts/local-docker.js'
import { LocalMesh } from '../scripts/local-mesh.js'
import { pythonWith } from '../scripts/python.js'

const ROUNDS = 5
const engine = canRunEngines ? await LocalEngine.start() : undefined
await engine?.addImage('bench', librariesOf(process.execPath))
const mesh = await LocalMesh.start({ cpus: 1, env: engine?.env }, { cpus: 1, env: engine?.env })

/** Every contender runs in a process of its own, and prints its figure. */
async function contender(file, ...args) {
  const { stdout } = await promisify(execFile)(process.execPath, [join(import.meta.dirname, 'cases', file), ...args], {
    env: mesh.clientEnvironment()
  })
  return JSON.parse(stdout)
}

/** Ray listens on every address and looks for a cloud, so the peers run where there is only loopback. */
const APART = ['unshare', '--map-root-user', '--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh']
const canRunApart = spawnSync(APART[0], [...APART.slice(1), 'python3', '-V']).status === 0

async function pythonContender(name) {
  const python = pythonWith(join(import.meta.dirname, 'requirements.txt'), join(import.meta.dirname, '.venv'))
  const [command, ...args] = [
    ...(name === 'burla' ? [] : APART),
    python,
    join(import.meta.dirname, 'cases', 'tiny.py'),
    name
  ]
  const env = mesh.clientEnvironment({
    PYTHONPATH: join(import.meta.dirname, '..', 'python', 'src'),
    RAY_USAGE_STATS_ENABLED: '0'
  })
  return JSON.parse((await promisify(execFile)(command, args, { env })).stdout.trim().split('\n').at(-1))
}

function besidePython(title, peer) {
  return {
    title: 'lambda x: x * 2 in Python, calls/s',
    lacks: canRunApart ? undefined : 'Python, unshare and ip',
    ours: () => pythonContender('burla'),
    baseline: [title, () => pythonContender(peer)],
    goal: ['at least 20 times', (ours, baseline) => ours / baseline >= 20]
  }
}

async function secondsToExit(file, ...args) {
  const startedAt = performance.now()
  assert.deepEqual(await contender(file, ...args), [2, 4, 6])
  return (performance.now() - startedAt) / 1000
}

const BENCHMARKS = {
  tiny: {
    title: 'x => x * 2 over 1,000,000 inputs, calls/s',
    ours: () => contender('tiny.js', 'burla'),
    baseline: ['Piscina, 2 threads', () => contender('tiny.js', 'piscina')],
    goal: ['at least 5 times', (ours, baseline) => ours / baseline >= 5]
  },
  dask: besidePython('Dask’s Client.map, 2 processes', 'dask'),
  ray: besidePython('Ray tasks, 2 CPUs', 'ray'),
  busy: {
    title: '200 CPU-bound calls of 100 ms, calls/s',
    ours: () => contender('busy.js', 'burla'),
    baseline: ['a local pool of 2 processes', () => contender('busy.js', 'pool')],
    goal: ['at least 0.9 times', (ours, baseline) => ours / baseline >= 0.9]
  },
  script: {
    title: 'a new script that maps [1, 2, 3], start to exit, seconds',
    ours: () => secondsToExit('script.js', 'burla'),
    baseline: ['the same script with Array.map', () => secondsToExit('script.js', 'plain')],
    goal: ['under 1.5 s', ours => ours < 1.5]
  },
  remote: {
    title: 'a warm .remote(), ms',
    ours: () => contender('round-trip.js', 'burla'),
    baseline: ['a bare libp2p round trip through a child process', () => contender('round-trip.js', 'bare')],
    goal: ['within 4 times', (ours, baseline) => ours / baseline <= 4]
  },
  container: {
    title: 'x => x * 2 over 5,000,000 inputs on a warm pool of two containers, calls/s',
    lacks: engine ? undefined : 'root and dockerd',
    ours: () => contender('warm-pool.js', 'bench'),
    baseline: ['two processes', () => contender('warm-pool.js')],
    goal: ['at least 0.8 times', (ours, baseline) => ours / baseline >= 0.8]
  },
  waiting: {
    title: '10,000 calls that each wait 1 s, with concurrency 1000 on two workers, seconds',
    ours: () => contender('waiting.js'),
    goal: ['under 7 s', ours => ours < 7]
  },
  detached: {
    title: 'x => x * 2 over 1,000,000 inputs, from spawnMap to the end of get, calls/s',
    ours: () => contender('detached.js', 'detached'),
    baseline: ['remoteParallelMap', () => contender('detached.js', 'attached')],
    goal: ['at least a third', (ours, baseline) => ours / baseline >= 1 / 3]
  },
  volume: {
    title: 'a 2 GB file into a volume and back, the slower way, MB/s',
    lacks: process.platform === 'linux' ? undefined : 'Linux',
    ours: () => contender('volume.js'),
    baseline: ['a bare libp2p stream from memory', () => contender('volume.js', 'bare')],
    goal: [
      'at least 0.8 times, each process under 300 MB, and nothing moved again',
      (ours, baseline, most) =>
        ours / baseline >= 0.8 &&
        Object.entries(most).every(([name, value]) => value < (name.startsWith('peak') ? 300 : 1))
    ]
  },
  takeover: {
    title: 'from SIGKILL of a detached job’s owner until it goes on with two copies, seconds',
    ours: () => contender('takeover.js', 'SIGKILL'),
    goal: ['under 20 s', ours => ours < 20]
  },
  'silent-takeover': {
    title: 'the same from SIGSTOP, seconds',
    ours: () => contender('takeover.js', 'SIGSTOP'),
    goal: ['under 20 s', ours => ours < 20]
  },
  killed: {
    title: 'from SIGKILL of a node until its call starts on another, seconds',
    ours: () => contender('recovery.js', 'SIGKILL'),
    goal: ['under 2 s', ours => ours < 2]
  },
  frozen: {
    title: 'from SIGSTOP of a node until its call starts on another, seconds',
    ours: () => contender('recovery.js', 'SIGSTOP'),
    goal: ['under 15 s', ours => ours < 15]
  },
  recapture: {
    title: 'capturing a small function again, ms',
    ours: () => contender('capture.js', 'small'),
    baseline: ['its first capture', () => contender('capture.js', 'first')],
    goal: ['under 2 ms', ours => ours < 2]
  },
  numbers: {
    title: 'capturing a million numbers, ms',
    ours: () => contender('capture.js', 'numbers'),
    baseline: ['v8.serialize', () => contender('capture.js', 'v8')],
    goal: ['under 3 times, or under 100 ms', (ours, baseline) => ours / baseline < 3 || ours < 100]
  }
}

const median = values => values.toSorted((a, b) => a - b)[values.length >> 1]
const number = value => value.toLocaleString('en-US', { maximumSignificantDigits: 3 })
const spread = values => `${number(median(values))} (${number(Math.min(...values))} to ${number(Math.max(...values))})`

try {
  console.log(
    `Node ${process.version}, ${availableParallelism()} cores (${cpus()[0].model}), two daemons of one CPU each. Medians of ${ROUNDS}, taken in turn.`
  )
  for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS)) {
    assert(name in BENCHMARKS, `the benchmarks are ${Object.keys(BENCHMARKS).join(', ')}`)
    const {
      title,
      lacks,
      ours,
      baseline: [baselineName, baseline] = [],
      goal: [goal, isMet]
    } = BENCHMARKS[name]
    if (lacks) {
      console.log(`\n${title}\n  skipped: this needs ${lacks}`)
      continue
    }
    const [a, b, most] = [[], [], {}]
    for (let round = 0; round < ROUNDS; round++) {
      const outcome = await ours()
      const { figure = outcome, ...others } = outcome
      a.push(figure)
      for (const [other, value] of Object.entries(others)) most[other] = Math.max(most[other] ?? 0, value)
      if (baseline) b.push(await baseline())
    }
    console.log(`\n${title}\n  burla-node: ${spread(a)}`)
    if (baseline) console.log(`  ${baselineName}: ${spread(b)}\n  ratio: ${number(median(a) / median(b))}`)
    for (const [other, value] of Object.entries(most)) console.log(`  ${other}: at most ${number(value)}`)
    console.log(`  goal: ${goal}; ${isMet(median(a), median(b), most) ? 'met' : 'MISSED'}`)
  }
} finally {
  await mesh.stop()
  await engine?.stop()
}
