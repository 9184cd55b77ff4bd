import assert from 'node:assert/strict'
import { readdirSync } from 'node:fs'
import { cli, portOf, sideBySide, withMesh } from '../harness/mesh.js'
import { until } from '../harness/processes.js'
import { historyOf, keepersOf, namesIn, newVolume, textOf, volumeCli } from '../harness/volumes.js'

const nodes = (names, flags) => [...names].map(name => ({ name, flags }))
const leave = (daemon, ...flags) => cli(daemon.home, ['leave', ...flags]).output()
const copiesOf = async mesh => (await mesh.cli('status', '--json').json()).copies

describe('volumes, when nodes go off in the evening', () => {
  const it = sideBySide()

  it('are handed over with their history, by leave and by SIGTERM, and by two nodes at once', () =>
    withMesh(nodes('abcde'), async mesh => {
      const [a, b, c, d] = mesh.daemons
      const files = newVolume(mesh)
      const names = Array.from({ length: 30 }, (_, at) => `${at}`)
      for (const round of ['old', 'new'])
        await files.put(`${mesh.project(Object.fromEntries(names.map(name => [`in/${name}`, round + name])))}/in`)
      assert.match(
        await leave(a),
        /^Handed over \d+ files \(\d+ B\).\nThis node has left. `burla-node join` brings it back/
      )
      assert.match((await a.event('handing-over')).message, /^Handing over to other nodes: \d+ files/)
      await Promise.all([b, c].map(daemon => daemon.stop('SIGTERM')))
      assert.deepEqual(await keepersOf(mesh, files), Array(30).fill(['d', 'e']))
      await d.stop('SIGKILL')
      const out = `${mesh.dir}/out`
      await volumeCli(mesh, files, 'get', '/', out).output()
      const kept = await historyOf(mesh, files)
      assert.deepEqual([readdirSync(out).length, kept.map(one => one.keepers)], [30, Array(30).fill(['e'])])
    }))

  it('say what could not be handed over, and why', () =>
    withMesh([...nodes('ab'), ...nodes('c', ['--volume-store', '0'])], async mesh => {
      const [a, b] = mesh.daemons
      await newVolume(mesh).put(Buffer.from('text'), 'file')
      assert.match(await leave(a), /^Only one copy of 1 file stays in reach, on b: c has no room for more of volumes/)
      assert.deepEqual((await copiesOf(mesh)).oneCopy, { files: 1, jobs: 0, deployments: 0, switchOn: ['a'] })
      assert.match(
        await leave(b, '--timeout', '0'),
        /^No node that stays has a copy of 1 file.*the time .* has run out/
      )
      assert.match(await mesh.cli('status').output(), /^1 file has no copy in reach. Switch on a, b.$/m)
    }))

  it('do not wait for a node that has left for good, unless it comes back', () =>
    withMesh(nodes('ab'), async mesh => {
      const [a, b] = mesh.daemons
      await newVolume(mesh).put(Buffer.from('text'), 'file')
      assert.match(await leave(b, '--for-good'), /on a: no second node stays.\nThis node has left for good/)
      assert.deepEqual((await copiesOf(mesh)).oneCopy, { files: 1, jobs: 0, deployments: 0, switchOn: [] })
      await b.exited
      const back = await mesh.add({ name: 'b' })
      await until(() => a.events.filter(({ event }) => event === 'node-joined').length === 2)
      await back.stop('SIGKILL')
      assert.deepEqual((await copiesOf(mesh)).oneCopy.switchOn, ['b'])
    }))

  it('stay in reach of a laptop that has seen their new node only in status', () =>
    withMesh(nodes('a'), async mesh => {
      const laptop = (...args) => cli(`${mesh.dir}/laptop`, args).output()
      await laptop('login', mesh.token)
      await laptop('volume', 'put', `${mesh.project({ notes: 'text' })}/notes`)
      await mesh.add({ name: 'b' })
      await laptop('status')
      await leave(mesh.daemons[0], '--for-good')
      assert.match(await laptop('volume', 'ls'), /notes/)
    }))

  it('keep the morning’s writes when the other nodes come on, and tell of the conflict', () =>
    withMesh(nodes('ab'), async mesh => {
      const [a, b] = mesh.daemons
      const files = newVolume(mesh)
      const again = daemon => mesh.add({ name: daemon.name, flags: ['--port', portOf(daemon)] })
      const put = (name, text) => volumeCli(mesh, files, 'put', `${mesh.project({ text })}/text`, name).output()
      await a.stop('SIGTERM')
      for (const name of ['notes', 'notes', 'results']) await put(name, `monday ${Math.random()}`)
      await volumeCli(mesh, files, 'rm', 'results').output()
      await b.stop('SIGTERM')
      const early = await again(a)
      for (const name of ['notes', 'results']) await put(name, 'tuesday')
      await again(b)
      await early.event('warning', ({ message }) => /has a conflict at "notes", "results"/.test(message))
      assert.match((await volumeCli(mesh, files, 'ls').ended).stderr, /has a conflict at "notes", "results"/)
      assert.deepEqual((await copiesOf(mesh)).conflicts, [{ volume: files.name, names: ['notes', 'results'] }])
      const texts = await Promise.all((await namesIn(files)).map(name => textOf(files, name)))
      assert.deepEqual(texts, ['tuesday', 'tuesday'])
      await volumeCli(mesh, files, 'restore', 'notes').output()
      assert.match(await textOf(files, 'notes'), /^monday/)
      assert.deepEqual((await copiesOf(mesh)).conflicts[0].names, ['results'])
    }))
})
