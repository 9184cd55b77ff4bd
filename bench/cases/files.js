// Jobs with files, on nodes that cannot see the client's folder. The argument names one of the three below.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { CLI } from '../../scripts/local-mesh.js'
import { BlindMesh } from '../../test/harness/hosts.js'
import { median } from '../figures.js'

const range = count => Array.from({ length: count }, (_, at) => at)

async function secondsOf(action) {
  const startedAt = performance.now()
  await action()
  return (performance.now() - startedAt) / 1000
}

async function inFolder(nodes, measure) {
  const mesh = await BlindMesh.start(...range(nodes).map(() => ({})))
  try {
    const cwd = mesh.project({})
    const run = (...command) =>
      promisify(execFile)(command[0], command.slice(1), { cwd, env: mesh.clientEnvironment() })
    const script = source => {
      writeFileSync(
        join(cwd, '.main.mjs'),
        `import { remoteParallelMap, currentCall } from 'burla-node'; import fs from 'node:fs'\n${source}`
      )
      return run(process.execPath, '.main.mjs')
    }
    const counted = async name => (await mesh.status()).nodes.reduce((sum, node) => sum + node.counters[name], 0)
    return await measure({ cwd, run, script, counted })
  } finally {
    await mesh.stop()
  }
}

const cases = {
  /** Hexadecimal text of random bytes, which gzip takes to a little over half. */
  gzip: () =>
    inFolder(2, async ({ cwd, run }) => {
      mkdirSync(join(cwd, 'in'))
      for (const at of range(2000)) writeFileSync(join(cwd, 'in', `${at}.txt`), randomBytes(250_000).toString('hex'))
      await run('sync')
      const timed = async runner => {
        const seconds = await secondsOf(() =>
          run('sh', '-c', `ls in/*.txt | ${runner} gzip -1 -k`, process.execPath, CLI)
        )
        const made = readdirSync(join(cwd, 'in')).filter(name => name.endsWith('.gz'))
        assert.equal(made.length, 2000)
        await run('sh', '-c', 'for i in 0 777 1999; do zcat in/$i.txt.gz | cmp - in/$i.txt || exit; done')
        for (const name of made) rmSync(join(cwd, 'in', name))
        return 2000 / seconds
      }
      const ours = '"$0" "$1" map --'
      return {
        'xargs -P2': await timed('xargs -P2 -n1'),
        'first run': await timed(ours),
        'second run': await timed(ours)
      }
    }),

  unchanged: () =>
    inFolder(2, async ({ cwd, script }) => {
      for (const at of range(20_000)) {
        mkdirSync(join(cwd, `${at % 100}`), { recursive: true })
        writeFileSync(join(cwd, `${at % 100}`, `${at}.txt`), randomBytes(500).toString('hex'))
      }
      const timed = files =>
        secondsOf(() =>
          script(`const found = await remoteParallelMap(i => fs.statSync(${files} ? i + '/' + i + '.txt' : '/').size, [0, 1, 2, 3], { files: ${files} })
            if (${files} && found.join() !== '1000,1000,1000,1000') process.exit(1)`)
        )
      const first = await timed(true)
      const rounds = []
      for (let round = 0; round < 7; round++) rounds.push([await timed(true), await timed(false)])
      return {
        'first run': first,
        'with files': median(rounds.map(([a]) => a)),
        without: median(rounds.map(([, b]) => b))
      }
    }),

  /** What the nodes have received, less what they have sent each other, has come from the client. */
  spread: () =>
    inFolder(6, async ({ cwd, script, counted }) => {
      writeFileSync(join(cwd, 'model.bin'), randomBytes(200e6))
      const { stdout } = await script(`const nodes = new Set()
        const read = async () => (await new Promise(done => setTimeout(done, 300)), [currentCall().node, fs.readFileSync('model.bin').length])
        while (nodes.size < 6) for (const [node, bytes] of await remoteParallelMap(read, Array(24).fill(0), { files: true })) nodes.add(node + ' ' + bytes)
        console.log([...nodes].join())`)
      assert.equal(stdout.match(/ 200000000\b/g).length, 6)
      const received = await counted('volumeBytesReceived')
      const bytes = statSync(join(cwd, 'model.bin')).size
      return {
        'sent by the client': (received - (await counted('volumeBytesSent'))) / bytes,
        'received by nodes': received / bytes
      }
    })
}

const figures = await cases[process.argv[2]]()
console.log(JSON.stringify(Object.fromEntries(Object.entries(figures).map(([name, figure]) => [name, [figure]]))))
process.exit(0)
