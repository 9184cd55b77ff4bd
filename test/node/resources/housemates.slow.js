// Each test has a network namespace, so that other tests' daemons are on another machine.
import assert from 'node:assert/strict'
import { chmodSync, cpSync, mkdirSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { dirname, join } from 'node:path'
import { CLI } from '../../../scripts/local-mesh.js'
import { A10, StandInGpus } from '../../harness/gpus.js'
import { nodeOfMajor } from '../../harness/hosts.js'
import { canMakeLan, LAN_NEEDS, withLan } from '../../harness/lan.js'
import { findingsOf } from '../../harness/machines.js'
import { requires, until } from '../../harness/processes.js'

const NOBODY = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups']

const sumOf = (nodes, key) => nodes.reduce((sum, node) => sum + node[key], 0)

function commandsOn(lan, host) {
  const cli = (...args) => lan.run([...host.node, CLI, ...args])
  return {
    nodesOnce: test => until(async () => [(await cli('status', '--json').json()).nodes].find(test)),
    sharing: () => findingsOf(cli('doctor', '--json'), 'sharing')
  }
}

describe('two daemons on one machine', () => {
  before(function () {
    requires(this, canMakeLan && availableParallelism() >= 2, `two CPUs, ${LAN_NEEDS}`)
  })

  it('divide its CPUs, memory and GPUs, and one that is killed gives its share back', () =>
    withLan(2, {}, async (lan, host, elsewhere) => {
      const { env } = new StandInGpus(join(lan.dir, 'bin'), A10, A10)
      const { nodesOnce, sharing } = commandsOn(lan, host)
      const first = await lan.join(host, ['--name', 'first'], { name: 'first', env })
      const whole = await first.event('ready')
      const second = await lan.join(host, [lan.token, '--name', 'second'], { name: 'second', env })
      const both = await nodesOnce(nodes => nodes.length === 2 && nodes.flatMap(node => node.gpus).length === 2)
      assert.deepEqual(
        [sumOf(both, 'cpus'), sumOf(both, 'ramGb').toFixed(2), both.map(node => node.gpus.map(gpu => gpu.index))],
        [whole.cpus, whole.ramGb.toFixed(2), [[0], [1]]]
      )
      assert(sumOf(both, 'freeCpus') <= whole.cpus)
      assert.deepEqual(
        (await sharing()).map(one => one.level),
        ['note']
      )

      const other = await lan.join(elsewhere, [])
      assert.equal((await other.event('ready')).cpus, whole.cpus)
      await second.stop('SIGKILL')
      await nodesOnce(([node]) => node.cpus === whole.cpus && node.ramGb === whole.ramGb && node.gpus.length === 2)
    }))

  it('keep what was stated, whatever their users, meshes and Nodes, and doctor says when it is too much', function () {
    const otherNode = nodeOfMajor(this, 24)
    return withLan(1, {}, async (lan, host) => {
      const { nodesOnce, sharing } = commandsOn(lan, host)
      const inHost = host.node.slice(0, -1)
      const first = await lan.launch('first', [], { node: [...inHost, otherNode] })
      const { cpus, ramGb } = await first.event('ready')

      const theirs = join(lan.dir, 'theirs')
      mkdirSync(theirs)
      cpSync(dirname(CLI), join(theirs, 'dist'), { recursive: true })
      cpSync(process.execPath, join(theirs, 'node'))
      chmodSync(theirs, 0o777)
      chmodSync(lan.dir, 0o755)
      const second = await lan.launch('theirs/home', ['--cpus', `${cpus}`, '--ram', '1'], {
        node: [...inHost, ...NOBODY, join(theirs, 'node')],
        cli: join(theirs, 'dist', 'cli.js')
      })
      assert.equal((await second.event('ready')).cpus, cpus)
      await nodesOnce(([node]) => node.cpus === 1 && node.ramGb === Number((ramGb - 1).toFixed(2)))
      const [{ level, message }, ...more] = await sharing()
      assert.deepEqual([level, more], ['warning', []])
      assert.match(message, new RegExp(`offer ${cpus + 1} CPUs, and it has ${cpus} .* by pid ${second.process.pid} `))
    })
  })
})
