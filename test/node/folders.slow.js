import assert from 'node:assert/strict'
import { mkdirSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { canMount, withEmpty } from '../harness/hosts.js'
import { cli, withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const empty = dir => readdirSync(dir).forEach(name => rmSync(join(dir, name), { recursive: true, force: true }))
/** A command that runs JavaScript, and sees an empty disk with this option in place of the folder. */
const withDisk = (dir, option) => [...withEmpty([dir], `200m,${option}`), process.execPath]
const findingsOf = async program =>
  JSON.parse((await program.ended).stdout).findings.filter(({ check }) => check === 'disk')

describe('a node’s folders', () => {
  it('serves the next map, a warm pool and `leave` after a cleaner has emptied the temporary folder', () =>
    withMesh([{}], async mesh => {
      const TMPDIR = join(mesh.dir, 'tmp')
      mkdirSync(TMPDIR)
      await mesh.daemons[0].stop()
      // So long that the control socket does not fit in the home folder by its own path.
      const daemon = await mesh.add({ name: 'n'.repeat(90), env: { TMPDIR } })
      const script = mesh.script(
        `import { readFileSync, writeFileSync } from 'node:fs'
        const work = x => (writeFileSync(process.env.BURLA_SCRATCH + '/x', x), readFileSync(process.env.BURLA_SCRATCH + '/x', 'utf8'))
        const warm = remoteFunction(work, { minContainers: 1, funcCpu: 0.5 })
        const results = []
        for (const round of ['a', 'b', 'c']) {
          board.note('round')
          await board.waitFor(round)
          results.push(await warm.remote(round), ...(await remoteParallelMap(work, [round], { retries: 0, funcCpu: 0.5 })))
        }
        console.log(JSON.stringify(results))`,
        { env: { BURLA_PEERS: daemon.addresses[0] } }
      )
      for (const [at, round] of ['a', 'b', 'c'].entries()) {
        await until(() => script.board.notes('round').length > at || script.process.exitCode !== null)
        empty(TMPDIR)
        script.board.note(round)
      }
      assert.deepEqual(await script.json(), ['a', 'a', 'b', 'b', 'c', 'c'])
      await cli(daemon.home, ['leave', '--timeout', '0'], { TMPDIR }).output()
    }))

  it('names a noexec disk as the cause of a failed call, and in `doctor`', async function () {
    requires(this, canMount, 'mount namespaces')
    await withMesh([{}], async mesh => {
      const TMPDIR = join(mesh.dir, 'tmp')
      const node = withDisk(TMPDIR, 'noexec')
      await mesh.daemons[0].stop()
      const daemon = await mesh.add({ name: 'strict', node, env: { TMPDIR } })
      const { stderr } = await mesh.script(
        `import { execFileSync } from 'node:child_process'
        import { writeFileSync } from 'node:fs'
        await remoteParallelMap(() => (writeFileSync('run.sh', '#!/bin/sh', { mode: 0o755 }), execFileSync('./run.sh')), [0])`,
        { env: { BURLA_PEERS: daemon.addresses[0] } }
      ).ended
      assert.match(
        stderr,
        /a call has failed on strict\. No program or library can run from .*tmp there, which is mounted noexec\. Set TMPDIR/
      )
      const env = { TMPDIR, BURLA_API_KEY: undefined }
      const findings = await findingsOf(mesh.run([...node, CLI, 'doctor', '--json'], { env }))
      assert(
        findings.some(
          ({ level, message }) => level === 'warning' && /tmp is on a disk that is mounted noexec/.test(message)
        )
      )
    })
  })

  it('names a read-only home or temporary folder, and the variable that moves it', async function () {
    requires(this, canMount, 'mount namespaces')
    await withMesh([{}], async mesh => {
      const disk = join(mesh.dir, 'disk')
      const run = (env, ...args) => mesh.run([...withDisk(disk, 'ro'), CLI, ...args], { env })
      for (const variable of ['BURLA_HOME', 'TMPDIR']) {
        const env = { [variable]: join(disk, 'deep', 'down') }
        const cause = new RegExp(`disk is on a read-only disk\\. Set ${variable} `)
        assert.match((await run(env, 'join', '--host', '127.0.0.1', '--port', '0').ended).stderr, cause)
        const findings = await findingsOf(run({ ...env, BURLA_API_KEY: undefined }, 'doctor', '--json'))
        assert(findings.some(({ level, message, remedy }) => level === 'problem' && cause.test(`${message} ${remedy}`)))
      }
    })
  })
})
