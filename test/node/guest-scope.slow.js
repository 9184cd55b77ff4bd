import assert from 'node:assert/strict'
import { chmodSync } from 'node:fs'
import { join } from 'node:path'
import { remoteParallelMap } from '../../dist/index.mjs'
import { CLI } from '../../scripts/local-mesh.js'
import { TestMesh } from '../harness/mesh.js'
import { canMount } from '../harness/hosts.js'
import { requires, writeFiles } from '../harness/processes.js'

const SERVICE = 'system.slice/lab.service'
/** A stand-in for a systemd from before `idle`, whose scopes have a weight. */
const SYSTEMD_RUN = `#!/bin/sh
case "$*" in *CPUWeight=idle*) exit 1;; *cpu.weight*) exit 0;; esac
while [ "$1" != -- ]; do export SCOPE="$SCOPE $1"; shift; done; shift; exec "$@"`

/** Runs `test` with a command that runs JavaScript among stand-ins for the files of cgroup v2. */
async function inCgroup(files, test) {
  const mesh = new TestMesh()
  const dir = join(mesh.dir, 'system')
  const weights = { 'sys/system.slice/cpu.weight': '100\n', [`sys/${SERVICE}/cpu.weight`]: '100\n' }
  writeFiles(dir, {
    cgroup: `0::/${SERVICE}\n`,
    'run/systemd/private': '',
    'bin/systemd-run': SYSTEMD_RUN,
    ...weights,
    ...files
  })
  chmodSync(join(dir, 'bin/systemd-run'), 0o755)
  const binds = Object.entries({ cgroup: '/proc/$$/cgroup', sys: '/sys/fs/cgroup', run: '/run' })
  const script = `${binds.map(([from, to]) => `mount -n --bind ${dir}/${from} ${to} && `).join('')}PATH=${dir}/bin:$PATH exec "$@"`
  const node = ['unshare', '--mount', 'sh', '-c', script, 'sh', process.execPath]
  try {
    await mesh.add({ node })
    const [scope] = await remoteParallelMap(() => process.env['SCO' + 'PE'], [0], mesh.options())
    const { findings } = JSON.parse((await mesh.run([...node, CLI, 'doctor', '--json']).ended).stdout)
    test(
      scope,
      findings.find(({ check }) => check === 'priority')
    )
  } finally {
    await mesh.stop()
  }
}

describe('a daemon’s workers where CPUs are shared among cgroups', () => {
  before(function () {
    requires(this, canMount && process.getuid() === 0, 'root and mount namespaces')
  })

  it('run in a scope of the lowest weight that systemd knows', () =>
    inCgroup({}, (scope, finding) => {
      assert.match(scope, /--scope .*--slice=-\.slice .*CPUWeight=1$/)
      assert.equal(finding, undefined)
    }))

  it('stay within an admin’s limits, and `doctor` then says whom they do not give way to', () =>
    inCgroup({ [`sys/${SERVICE}/memory.max`]: `${2 ** 34}\n` }, (scope, finding) => {
      assert.equal(scope, undefined)
      assert.equal(finding.level, 'warning')
      assert.match(finding.message, /give way only to programs in the node’s own cgroup/)
    }))
})
