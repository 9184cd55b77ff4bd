// There is no GPU here: these run against the stand-in nvidia-smi of test/fixtures/bin.
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { currentCall, remoteFunction, remoteParallelMap } from 'burla-node'
import { parseGpus } from '../../../src/machine/platform/nvidia-smi.js'
import { modelMatches } from '../../../src/protocol/needs.js'
import { A10, A100, GB10, StandInGpus } from '../../harness/gpus.js'
import { cli, TestMesh } from '../../harness/mesh.js'
import { isAlive, requires, until } from '../../harness/processes.js'

describe('GPUs', () => {
  it('match by whole words of the model', () => {
    for (const [wanted, model, matches] of [
      ['A100', 'NVIDIA A100-SXM4-80GB', true],
      ['A10', 'NVIDIA A100-SXM4-80GB', false],
      ['A10', 'NVIDIA A10G', false],
      ['A100', 'NVIDIA RTX A1000', false],
      ['a100-80gb', 'NVIDIA A100 80GB PCIe', true],
      ['A100_40G', 'NVIDIA A100-SXM4-80GB', false],
      ['RTX4090', 'NVIDIA GeForce RTX 4090', true],
      ['L4', 'NVIDIA L40S', false],
      ['T4', 'Tesla T4', true]
    ])
      assert.equal(modelMatches(wanted, model), matches, `${wanted} in ${model}`)
  })

  it('match a size by their memory, any of several models, or any at all', () => {
    const matches = wanted => modelMatches(wanted, 'NVIDIA H100 PCIe', 85.5)
    assert.deepEqual(['H100_80G', 'H100-40GB', 'H100-94GB', 'L4|h100', 'L4|', 'any'].filter(matches), [
      'H100_80G',
      'L4|h100',
      'any'
    ])
  })

  it('are read past missing fields, warnings and Windows line ends', () => {
    const printed = [
      'WARNING: infoROM is corrupted at gpu 0000:3B:00.0',
      '0, GPU-a, Tesla T4, 15360, 0, [Not Supported]',
      'Unable to determine the device handle for GPU1: 0000:5E:00.0: Unknown Error',
      '2, GPU-c, [N/A], [N/A], N/A, 7',
      ''
    ]
    assert.deepEqual(parseGpus(printed.join('\r\n')), [
      { index: 0, uuid: 'GPU-a', model: 'Tesla T4', totalMib: 15360, usedMib: 0, busyPercent: undefined },
      { index: 2, uuid: 'GPU-c', model: 'unknown model', totalMib: undefined, usedMib: undefined, busyPercent: 7 }
    ])
  })

  describe('on a node', () => {
    const CARDS = [A100, A100, A10, GB10]
    const visible = () => process.env.CUDA_VISIBLE_DEVICES
    let mesh, gpus
    const devices = async funcGpu => (await remoteParallelMap(visible, [0], mesh.options({ funcGpu })))[0]

    before(async function () {
      requires(this, process.platform !== 'win32', 'a POSIX shell')
      mesh = new TestMesh()
      gpus = new StandInGpus(join(mesh.dir, 'bin'), ...CARDS)
      await mesh.add({ name: 'rig', cpus: 3, env: gpus.env })
    })
    afterEach(() => gpus.show(...CARDS))
    after(() => mesh?.stop())

    it('show in the status', async () => {
      const [node] = (await mesh.status()).nodes
      assert.deepEqual(node.gpus.slice(2), [
        { index: 2, model: 'NVIDIA A10', memoryGb: 24.1, usedGb: 0, state: 'free' },
        { index: 3, model: 'NVIDIA GB10', state: 'free' }
      ])
      const table = await cli(mesh.daemons[0].home, ['status']).output()
      assert.match(table, /4 of 2 × NVIDIA A100-SXM4-80GB \(85\.9 GB\), 1 × NVIDIA A10 \(24\.1 GB\), 1 × NVIDIA GB10/)
    })

    it('are given by count, model and memory, the smallest first, and hidden from other jobs', async () => {
      assert.equal(await devices({ memoryGb: 24 }), '2')
      assert.equal(await devices('A10'), '2')
      assert.equal(await devices('A100:2'), '0,1')
      assert.equal(await devices({ memoryGb: 80, count: 2 }), '0,1')
      assert.equal(await devices('GB10'), '3')
      assert.equal((await devices(4)).split(',').sort().join(), '0,1,2,3')
      assert.deepEqual([await devices(0), await devices(undefined)], ['', ''])
    })

    it('are refused at once, with what there is, when none would do', async () => {
      for (const funcGpu of [5, 'H100', { model: 'A10', count: 2 }, { model: 'GB10', memoryGb: 1 }])
        await assert.rejects(devices(funcGpu), {
          code: 'NO_CAPACITY',
          message: /no node has \d .*GPU[^]*rig: 2 × NVIDIA A100/
        })
    })

    it('go to one worker at a time, also between jobs, and to the next only when the last has exited', async () => {
      const board = mesh.board()
      const claim = async () => {
        const device = `gpu-${process.env.CUDA_VISIBLE_DEVICES}`
        const rivals = board.notes(device).filter(pid => Number(pid) !== process.pid && isAlive(Number(pid)))
        board.note(device, process.pid)
        await new Promise(resolve => setTimeout(resolve, 100))
        return rivals
      }
      const job = () => remoteParallelMap(claim, Array(10).fill(0), mesh.options({ funcGpu: 'A100', funcCpu: 0.5 }))
      assert.deepEqual((await Promise.all([job(), job(), job()])).flat(2), [])
      assert.deepEqual(board.names(), ['gpu-0', 'gpu-1'])
      assert(new Set([...board.notes('gpu-0'), ...board.notes('gpu-1')]).size >= 3)
    })

    it('are left alone while another program uses them, but not for our own worker’s use', async () => {
      const pool = remoteFunction(() => process.pid, mesh.options({ funcGpu: 'A10' }))
      const pid = await pool.remote()
      gpus.show({ ...A100, used: 30_000 }, { ...A100, used: 600, load: 90 }, { ...A10, used: 20_000 }, GB10)
      const states = async () => (await mesh.status()).nodes[0].gpus.map(gpu => gpu.state).join()
      await until(async () => (await states()) === 'busy,busy,taken,free')
      let waiting
      const blocked = remoteParallelMap(
        visible,
        [0],
        mesh.options({ funcGpu: 'A100', onProgress: progress => (waiting = progress.waiting) })
      )
      await until(() => waiting === 'for GPUs that other programs are using')
      assert.equal(await pool.remote(), pid)
      gpus.show({ ...A100, used: 30_000 }, { ...A100, used: 600 }, A10, GB10)
      assert.deepEqual(await blocked, ['1'])
      await pool.close()
    })

    it('are not starved of CPUs by calls without one that never end', async () => {
      const [board, stop] = [mesh.board(), new AbortController()]
      const hog = () => (
        board.note('running'),
        new Promise(resolve => currentCall().signal.addEventListener('abort', resolve))
      )
      const hogs = remoteParallelMap(hog, Array(9).fill(0), mesh.options({ signal: stop.signal }))
      await until(() => board.notes('running').length === 3)
      assert.equal(await devices('A10'), '2')
      assert.equal(board.notes('running').length, 3)
      stop.abort()
      await assert.rejects(hogs, { code: 'JOB_CANCELLED' })
    })

    it('are found by the embedded node', async () => {
      const source = `console.log(JSON.stringify(await remoteParallelMap(() => process.env.CUDA_VISIBLE_DEVICES, [0], { funcGpu: 'A10' })))`
      assert.deepEqual(await mesh.script(source, { env: { ...gpus.env, BURLA_API_KEY: undefined } }).json(), ['2'])
    })

    it('follow --gpus and the daemon’s own CUDA_VISIBLE_DEVICES', async () => {
      const broken = new StandInGpus(join(mesh.dir, 'broken-bin'))
      broken.fail("NVIDIA-SMI has failed because it couldn't communicate with the NVIDIA driver.")
      const offered = async (name, flags, env) => {
        const daemon = await mesh.add({ name, flags, env: { ...gpus.env, ...env } })
        await daemon.stop()
        return [
          daemon.events[0].gpus.map(gpu => gpu.index),
          daemon.events.find(({ event }) => event === 'warning')?.message
        ]
      }
      const [listed, inherited, none] = await Promise.all([
        offered('listed', ['--gpus', 'device=1,2']),
        offered('inherited', ['--gpus', '2'], { CUDA_VISIBLE_DEVICES: '1,GPU-2f3a,3' }),
        offered('none', [], broken.env),
        assert.rejects(offered('greedy', ['--gpus', '5']), /--gpus asks for 5, and nvidia-smi shows 4/)
      ])
      assert.deepEqual([listed[0], inherited[0], none[0]], [[1, 2], [1, 2], []])
      assert.match(none[1], /offers no GPUs.*NVIDIA driver/)
    })
  })
})
