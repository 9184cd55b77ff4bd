// The benchmarks of pools, containers, detached jobs, volumes, recovery and capture.
import { canMount } from '../test/harness/hosts.js'
import { canRunSshd, SSHD_NEEDS } from '../test/harness/ssh.js'
import { atLeast, atMost, NEEDS_LINUX, under, US } from './beside-peers.js'

export function features({ node, inPython, engine }) {
  const alone = (title, limit, ...run) => ({ title, inTurn: { [US]: () => node(...run) }, goals: [under(limit)] })
  const beside = (title, ours, baseline, theirs, ...goals) => ({
    title,
    inTurn: { [US]: () => node(...ours), [baseline]: () => node(...theirs) },
    goals: goals.map(goal => (typeof goal === 'function' ? goal(baseline) : goal))
  })
  const withFiles = (title, name, goals) => ({
    title,
    atOnce: { '': () => node('files.js', name) },
    goals,
    lacks: canMount ? undefined : 'mount namespaces'
  })
  const remoteFromPython = () => inPython('python_calls.py', 'burla', 'remote')
  const [FIRST, RAY] = [`${US}, a new script in each round`, 'Ray, an actor']
  return {
    remote: beside(
      'A warm .remote(), ms',
      ['round-trip.js', 'burla'],
      'the bare pipeline',
      ['round-trip.js', 'bare'],
      other => atMost(4, other)
    ),
    'python-remote': {
      title: 'A warm .remote() from Python, ms',
      inTurn: {
        [FIRST]: async () => (await remoteFromPython())['']?.[0],
        TypeScript: () => node('round-trip.js', 'burla')
      },
      // Ray's cluster is slow to start, so one script does all rounds, and ours is measured in that way too.
      atOnce: { [US]: remoteFromPython, [RAY]: () => inPython('python_calls.py', 'ray', 'remote') },
      goals: [atMost(1.5, 'TypeScript', FIRST), atMost(1, RAY)]
    },
    executor: {
      title: '10,000 calls of Executor.submit and their results, calls/s',
      atOnce: {
        [US]: () => inPython('python_calls.py', 'burla', 'submit'),
        Dask: () => inPython('python_calls.py', 'dask', 'submit')
      },
      goals: [atLeast(5, 'Dask')]
    },
    container: {
      ...beside(
        '5,000,000 tiny calls on two warm containers, calls/s',
        ['warm-pool.js', 'bench'],
        'two processes',
        ['warm-pool.js'],
        other => atLeast(0.8, other)
      ),
      lacks: engine ? undefined : 'root and dockerd'
    },
    waiting: alone('10,000 calls that each wait 1 s, with concurrency 1000 on two workers, seconds', 7, 'waiting.js'),
    'beside-busy': beside(
      'CPU-bound calls with no mesh, while other programs keep every core busy, seconds',
      ['beside-busy.js', 'mesh'],
      'a local loop',
      ['beside-busy.js', 'loop']
    ),
    detached: beside(
      '1,000,000 tiny calls, from spawnMap to the end of get, calls/s',
      ['detached.js', 'detached'],
      'remoteParallelMap',
      ['detached.js', 'attached'],
      other => atLeast(0.334, other)
    ),
    volume: {
      ...beside(
        'A 2 GB file into a volume and back, the slower way, MB/s',
        ['volume.js'],
        'a bare libp2p stream',
        ['volume.js', 'bare'],
        other => atLeast(0.8, other),
        under(300, `${US}, peak MB of the client`),
        under(300, `${US}, peak MB of the node`),
        under(1, `${US}, bytes moved by a second put and fetch`)
      ),
      lacks: NEEDS_LINUX
    },
    'files-gzip': withFiles('2,000 files of 500 KB through gzip -1, files/s', 'gzip', [
      atLeast(0.7, 'xargs -P2', 'first run'),
      atLeast(0.7, 'xargs -P2', 'second run')
    ]),
    'files-unchanged': withFiles('A script’s map in a folder of 20,000 files, seconds', 'unchanged', [
      ['an unchanged folder adds under 1', figures => figures['with files'] - figures.without, added => added < 1]
    ]),
    'files-spread': withFiles('200 MB that 6 nodes need, copies', 'spread', [
      ['the client sends at most 2', figures => figures['sent by the client'], copies => copies <= 2]
    ]),
    torch: {
      title: 'Maps that need torch, on a node with no Python, seconds',
      atOnce: { '': () => node('torch.js') },
      goals: [
        atMost(1.5, 'the same files into a volume', 'a first map'),
        under(1, 'MB moved by all later scripts'),
        [
          'a later script adds under 1',
          figures => figures['a later script'] - figures['the same call without burla-node'],
          added => added < 1
        ]
      ],
      lacks: canMount ? undefined : 'mount namespaces'
    },
    add: {
      ...alone('From `add` of three hosts with no Node to a first result, seconds', 60, 'add.js'),
      lacks: canRunSshd ? undefined : SSHD_NEEDS
    },
    takeover: alone(
      'From SIGKILL of a detached job’s owner until it goes on with two copies, seconds',
      20,
      'takeover.js',
      'SIGKILL'
    ),
    'silent-takeover': alone('The same from SIGSTOP, seconds', 20, 'takeover.js', 'SIGSTOP'),
    killed: alone('From SIGKILL of a node until its call starts on another, seconds', 2, 'recovery.js', 'SIGKILL'),
    frozen: alone('From SIGSTOP of a node until its call starts on another, seconds', 15, 'recovery.js', 'SIGSTOP'),
    recapture: beside(
      'Capturing a small function again, ms',
      ['capture.js', 'small'],
      'its first capture',
      ['capture.js', 'first'],
      under(2)
    ),
    numbers: beside(
      'Capturing a million numbers, ms',
      ['capture.js', 'numbers'],
      'v8.serialize',
      ['capture.js', 'v8'],
      under(100)
    )
  }
}
