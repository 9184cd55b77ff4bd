import assert from 'node:assert/strict'
import { keepOneCpuBusy, nodeOnOneCpu } from '../../harness/load.js'
import { TestMesh } from '../../harness/mesh.js'
import { requires, until } from '../../harness/processes.js'

describe('a daemon whose CPU other programs use', () => {
  let mesh
  before(function () {
    requires(this, process.platform === 'linux', 'Linux')
  })
  beforeEach(() => (mesh = new TestMesh()))
  afterEach(() => mesh.stop())

  async function crowd(flags, programs) {
    await mesh.launch('desk', ['--name', 'desk', '--host', '127.0.0.1', '--port', '0', ...flags], {
      node: nodeOnOneCpu()
    })
    for (let started = 0; started < programs; started++) keepOneCpuBusy(mesh)
    await until(async () => (await mesh.status()).nodes[0].crowdedBy === 1)
  }

  it('is named in the waiting notice, in doctor and in status', async () => {
    await crowd([], 1)
    const script = mesh.script('await remoteParallelMap(x => x, [1])')
    await script.printed(/the job is waiting for a node to have room.*, while other programs use the CPUs of desk\./)
    assert.match(await mesh.cli('status').output(), /desk +working +0 of 1 .*other programs use 1 of its CPUs/)
    assert.match(
      await mesh.cli('doctor').output(),
      /^warning +desk is short of CPU: other programs use 1 of the 1 that it offers\.\n.*`top`/m
    )
  })

  it('is named when it has stated CPUs, and so takes calls that then hardly run', async () => {
    // They share the CPU equally with the worker, and must have three quarters of it.
    await crowd(['--cpus', '1'], 5)
    const script = mesh.script('await remoteParallelMap(() => { for (;;); }, [1])')
    await script.printed(/the job's calls are waiting for CPU time, while other programs use the CPUs of desk\./)
  })
})
