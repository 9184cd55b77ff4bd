import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Machine } from '../../../src/machine/platform/machine.js'
import { Resources } from '../../../src/node/resources/resources.js'
import { keepOneCpuBusy, nodeOnOneCpu } from '../../harness/load.js'
import { TestMesh } from '../../harness/mesh.js'
import { requires, until, writeFiles } from '../../harness/processes.js'

const GIB = 2 ** 30
const IDLE = { cpuSeconds: () => 0, isAsleep: () => false }

describe('what a node offers', () => {
  let root
  before(function () {
    requires(this, process.platform === 'linux', 'Linux')
  })
  beforeEach(() => (root = mkdtempSync(join(tmpdir(), 'burla-proc-'))))
  afterEach(() => root && rmSync(root, { recursive: true }))

  // Stand-ins for /proc and /sys, since a machine has only one version of cgroups and tests may not change its limits.
  const CGROUPS = {
    1: {
      'proc/self/cgroup': '4:memory:/lab/job\n1:cpu,cpuacct:/lab/job\n0::/\n',
      'sys/fs/cgroup/cpu,cpuacct/lab/job/cpu.cfs_quota_us': '-1\n',
      'sys/fs/cgroup/cpu,cpuacct/lab/cpu.cfs_quota_us': '50000\n',
      'sys/fs/cgroup/cpu,cpuacct/lab/cpu.cfs_period_us': '100000\n',
      'sys/fs/cgroup/memory/lab/job/memory.limit_in_bytes': '9223372036854771712\n',
      'sys/fs/cgroup/memory/lab/memory.limit_in_bytes': `${2 * GIB}\n`,
      'sys/fs/cgroup/memory/lab/memory.usage_in_bytes': `${1.5 * GIB}\n`,
      'sys/fs/cgroup/memory/lab/memory.stat': `inactive_file 0\ntotal_inactive_file ${GIB / 2}\n`
    },
    2: {
      'proc/self/cgroup': '0::/lab/job\n',
      'sys/fs/cgroup/lab/job/cpu.max': 'max 100000\n',
      'sys/fs/cgroup/lab/cpu.max': '50000 100000\n',
      'sys/fs/cgroup/lab/job/memory.max': 'max\n',
      'sys/fs/cgroup/lab/memory.max': `${2 * GIB}\n`,
      'sys/fs/cgroup/lab/memory.current': `${1.5 * GIB}\n`,
      'sys/fs/cgroup/lab/memory.stat': `anon 5\ninactive_file ${GIB / 2}\n`
    }
  }
  for (const [version, files] of Object.entries(CGROUPS)) {
    it(`keeps within the limits of a version ${version} cgroup and its parents, unless amounts are stated`, () => {
      writeFiles(root, { ...files, 'proc/meminfo': 'MemAvailable: 99000000 kB\n' })
      const measure = offer => new Resources(offer, new Machine(root)).measure(100, IDLE).available
      assert.deepEqual(measure({}), { milliCpus: 500, ramMb: 919 })
      assert.deepEqual(measure({ cpus: 8, ramGb: 3 }), { milliCpus: 8000, ramMb: 3072 })
    })
  }

  it('is nothing while other programs have all the memory, which also sheds calls', () => {
    writeFiles(root, { 'proc/meminfo': 'MemAvailable: 50000 kB\n' })
    for (const offer of [{}, { cpus: 8, ramGb: 3 }]) {
      const { available, headroomMb } = new Resources(offer, new Machine(root)).measure(0, IDLE)
      assert(available.milliCpus === 0 && headroomMb < 0)
    }
  })

  /** A stand-in for a machine with 8 cores, of which `busyCpus` are in use. */
  const machineWith = busyCpus => ({
    cpus: 8,
    cores: 8,
    ramMb: 9999,
    freeRamMb: () => 9999,
    busySeconds: () => (busyCpus * performance.now()) / 1000
  })

  it('leaves out the CPU time of other programs, and not that of its own workers', async () => {
    const resources = new Resources({}, machineWith(4))
    const onOneCpu = { ...IDLE, cpuSeconds: () => performance.now() / 1000 }
    await until(() => resources.measure(0, onOneCpu).available.milliCpus === 5000)
    assert.equal(resources.crowdedBy, 3)
  })

  it('says how many of the CPUs that it offers other programs take, if that holds work back', async () => {
    const nodes = [
      { offer: {}, crowdedBy: 6 },
      { offer: { cpus: 4 }, crowdedBy: 2 },
      { offer: { cpus: 16 }, crowdedBy: 12 },
      { offer: { cpus: 2 }, crowdedBy: undefined },
      { offer: { cpus: 4 }, own: { ...IDLE, isAsleep: () => true }, crowdedBy: undefined },
      { offer: { embedded: true }, crowdedBy: undefined },
      { offer: { cpus: 8 }, crowdedBy: 6 }
    ].map(node => ({ ...node, resources: new Resources(node.offer, machineWith(6)) }))
    await until(() => {
      for (const { resources, own = IDLE } of nodes) resources.measure(0, own)
      return nodes.every(({ resources, crowdedBy }) => crowdedBy === undefined || resources.crowdedBy !== undefined)
    })
    assert.deepEqual(
      nodes.map(({ resources }) => resources.crowdedBy),
      nodes.map(({ crowdedBy }) => crowdedBy)
    )
  })

  it('is no CPU while a real program keeps its only one busy', async () => {
    const mesh = new TestMesh()
    try {
      await mesh.launch('busy', ['--host', '127.0.0.1', '--port', '0'], { node: nodeOnOneCpu() })
      keepOneCpuBusy(mesh)
      await until(async () => (await mesh.status()).nodes.every(node => node.cpus === 1 && node.freeCpus === 0))
    } finally {
      await mesh.stop()
    }
  })
})
