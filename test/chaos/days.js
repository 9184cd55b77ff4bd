// A short week of real daemons. test/volumes/model has many more, without the daemons.
import assert from 'node:assert/strict'
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { cli, portOf, withMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'
import { contentOf } from '../harness/volumes.js'
import { World } from '../scheduler/simulator/world.js'

const NAMES = [...'abcd']
const PATHS = ['notes', 'results']

/**
 * Each day, two of four nodes are on, files are written and removed, and both go off in one of the usual ways. Then
 * one disk is damaged or wiped. With all on again, they agree, and every write stands or can be restored.
 * Resolves to the number of writes.
 */
export async function runDays(seed, days) {
  const dice = new World(seed)
  const written = new Map(PATHS.map(path => [path, []]))
  await withMesh(
    NAMES.map(name => ({ name })),
    async mesh => {
      const daemonOf = name => mesh.daemons.findLast(daemon => daemon.name === name)
      const volume = (...args) => mesh.cli('volume', ...args)
      const status = () => mesh.cli('status', '--json').json()
      const switchOn = async names => {
        const peers = NAMES.flatMap(name => ['--peer', `127.0.0.1:${portOf(daemonOf(name))}`])
        await Promise.all(names.map(name => mesh.add({ name, flags: ['--port', portOf(daemonOf(name)), ...peers] })))
        const [first, ...others] = names.map(daemonOf)
        for (const { name } of others) await first.event('node-joined', event => event.name === name)
      }
      const ways = [
        daemon => daemon.stop('SIGKILL'),
        daemon => daemon.stop('SIGTERM'),
        daemon =>
          cli(daemon.home, ['leave'])
            .output()
            .then(() => daemon.exited)
      ]
      const read = async path => {
        await volume('get', path, join(mesh.dir, 'got')).output()
        return readFileSync(join(mesh.dir, 'got'), 'utf8')
      }

      await Promise.all(mesh.daemons.map(daemon => daemon.stop()))
      for (let day = 0; day < days; day++) {
        const first = dice.pick(NAMES)
        const names = [first, dice.pick(NAMES.filter(name => name !== first))]
        await switchOn(names)
        for (const path of PATHS) {
          const text = `${path} of day ${day}`
          writeFileSync(join(mesh.dir, 'source'), text)
          await volume('put', join(mesh.dir, 'source'), path).output()
          written.get(path).push(text)
          const isLastDay = day === days - 1
          if (!isLastDay && dice.random() < 0.4) await volume('rm', path).output()
        }
        for (const name of names) await dice.pick(ways)(daemonOf(name))
      }

      const victim = daemonOf(dice.pick(NAMES))
      const [machine] = readdirSync(join(victim.home, 'machines'))
      if (dice.random() < 0.5)
        rmSync(join(victim.home, 'machines', machine, 'volumes-1'), { recursive: true, force: true })
      for (const path of contentOf(victim)) {
        chmodSync(path, 0o644)
        writeFileSync(path, 'X', { flag: 'r+' })
      }
      await switchOn(NAMES)
      await until(async () => {
        const { nodes, copies } = await status()
        return nodes.length === NAMES.length && copies.noCopy.files + copies.oneCopy.files === 0
      })
      for (const [path, texts] of written) {
        const found = [await read(path)]
        for (const { version } of await volume('history', path, '--json').json()) {
          await volume('restore', path, '--version', version).output()
          found.push(await read(path))
        }
        assert.deepEqual(found, texts.toReversed())
      }
    }
  )
  return days * PATHS.length
}
