import assert from 'node:assert/strict'
import { chmodSync, chownSync, cpSync, mkdirSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { BlindMesh, canMount, withEmpty } from '../../harness/hosts.js'
import { portOf, TestMesh } from '../../harness/mesh.js'
import { requires, ROOT, until } from '../../harness/processes.js'
import { Project, projectsOn } from '../../harness/projects.js'

const MB = 1e6
/** Makes `count` files that differ, and that take next to no room here. */
const makeScans = (count, bytes) => `
  fs.mkdirSync('scans', { recursive: true })
  const numbers = [...Array(${count}).keys()]
  for (const number of numbers) {
    const file = 'scans/' + number + '.tif'
    if (fs.existsSync(file)) continue
    fs.writeFileSync(file, 'scan ' + number + ';')
    fs.truncateSync(file, ${bytes})
  }
  fs.writeFileSync('archive.bin', '')
  fs.truncateSync('archive.bin', 1e12)`

async function withOwnMesh(Mesh, test) {
  const mesh = new Mesh()
  await test(mesh).finally(() => mesh.stop())
}

describe('a job’s files on disks and on the network', () => {
  before(function () {
    requires(this, canMount, 'mount namespaces')
  })
  const project = projectsOn(BlindMesh, {}, {})
  const counters = async () => {
    const { nodes } = await project.mesh.status()
    const sum = name => nodes.reduce((all, node) => all + node.counters[name], 0)
    return { received: sum('volumeBytesReceived'), sent: sum('volumeBytesSent') }
  }
  const movedBy = async action => {
    const before = await counters()
    await action()
    const after = await counters()
    return { received: after.received - before.received, sent: after.sent - before.sent }
  }
  /** Both nodes have a call under way before any ends. */
  const TOGETHER = `board.note(currentCall().node); while (board.names().length < 2) await new Promise(done => setTimeout(done, 10))`

  it('leave the script once, and on a second run only where they have changed', async () => {
    const here = project({ 'model.bin': Buffer.alloc(3 * MB, 1), 'small.txt': 'old' })
    const read = text => () =>
      here.run(`const read = async () => { ${TOGETHER}; return fs.readFileSync('small.txt', 'utf8') }
        fs.writeFileSync('small.txt', '${text}')
        assert.deepEqual(await remoteParallelMap(read, [0, 1], { files: true }), ['${text}', '${text}'])`)
    assert.deepEqual(await movedBy(read('old')), { received: 2 * (3 * MB + 3), sent: 3 * MB + 3 })
    assert.deepEqual(await movedBy(read('new')), { received: 6, sent: 3 })
  })

  it('go only to the node that needs them, which is given their inputs again', async () => {
    const here = project()
    const run = order => () =>
      here.run(`${makeScans(24, MB)}
        const read = async number => {
          ${TOGETHER}
          await new Promise(done => setTimeout(done, 30))
          return fs.readFileSync('scans/' + number + '.tif', 'latin1').split(';')[0]
        }
        ${order}
        assert.deepEqual(await remoteParallelMap(read, numbers, { files: true }), numbers.map(number => 'scan ' + number))`)
    const first = await movedBy(run(''))
    assert(first.received >= 24 * MB && first.received < 36 * MB, `${first.received}`)
    // A node that is done with its own takes some of the other's. By chance alone, half would move.
    const second = await movedBy(run('numbers.sort((a, b) => (a * 7) % 24 - (b * 7) % 24)'))
    assert(second.received <= 8 * MB, `${second.received}`)
    assert.equal(second.sent, second.received)
  })

  it('are not served once they have changed, unless it is the job that has replaced them', async () => {
    await project({ 'a.txt': 'a', 'b.txt': 'b' }).run(`${makeScans(0, 0)}
      const steps = {
        replace: () => fs.writeFileSync('A.TXT'.toLowerCase(), 'output'),
        old: () => fs.readFileSync('A.TXT'.toLowerCase(), 'utf8'),
        edited: () => fs.readFileSync('B.TXT'.toLowerCase(), 'utf8')
      }
      async function* inTurn() {
        yield 'replace'
        await board.waitFor('replaced')
        yield* ['old', 'edited']
      }
      const results = []
      for await (const result of remoteParallelStream(step => steps[step](), inTurn(), { files: true, returnExceptions: true })) {
        results.push(result?.message ?? result)
        fs.writeFileSync('b.txt', 'by the user')
        board.note('replaced')
      }
      assert.equal(results[1], 'a')
      assert.match(results[2], /"b.txt" cannot be had as it was when the job started/)`)
  })

  it('fail the job in clear words if the user’s disk is full, and leave nothing half', async () => {
    const here = project()
    const small = join(here.dir, 'out')
    const source = `import { remoteParallelMap } from 'burla-node'; import fs from 'node:fs'
      const error = await remoteParallelMap(i => fs.writeFileSync('out/big', Buffer.alloc(3e6, 1)), [0], { files: true }).catch(error => error)
      console.log(JSON.stringify([error.name, error.message, fs.readdirSync('out')]))`
    const command = [...withEmpty([small]), process.execPath, '--input-type=module', '-e', source]
    const [name, message, left] = await project.mesh.run(command, { cwd: here.dir }).json()
    assert.deepEqual([name, left], ['ResourceExhaustedError', []])
    assert.match(message, /The disk is full, so .*out\/big cannot be written/)
  })

  it('pass through a node whose disk holds a fraction of them', () =>
    withOwnMesh(TestMesh, async mesh => {
      await mesh.add({
        name: 'small',
        node: [...withEmpty([join(mesh.dir, 'small'), join(mesh.dir, 'projects')], '48m'), process.execPath]
      })
      const here = new Project(mesh)
      await here.run(`${makeScans(20, 5 * MB)}
        fs.mkdirSync('out')
        const copy = number => void execSync('cp scans/' + number + '.tif out/' + number + '.copy')
        await remoteParallelMap(copy, numbers, { files: true })`)
      const sizes = readdirSync(join(here.dir, 'out')).map(name => statSync(join(here.dir, 'out', name)).size)
      assert.deepEqual(sizes, new Array(20).fill(5 * MB))
    }))

  it('come back from another node if one is killed after its call has written them', () =>
    withOwnMesh(BlindMesh, async mesh => {
      const daemons = [await mesh.add(), await mesh.add()]
      const here = new Project(mesh, { 'in.txt': 'in' })
      const source = `await remoteParallelMap(async () => {
        const { node } = currentCall()
        fs.writeFileSync(node + '.txt', fs.readFileSync('in.txt'))
        board.note('nodes', node)
        if (board.notes('nodes').length === 1) await board.waitFor('never')
      }, [0], { files: true })`
      const script = here.start(source, { env: { BURLA_PEERS: daemons.map(one => `127.0.0.1:${portOf(one)}`).join() } })
      const doomed = await until(() => script.board.notes('nodes')[0])
      await daemons.find(({ name }) => name === doomed).stop('SIGKILL')
      await script.output()
      const [, heir] = script.board.notes('nodes')
      assert.deepEqual(here.files(), { [`${heir}.txt`]: 'in', 'in.txt': 'in' })
    }))

  it('reach a daemon whose user can neither enter the caller’s folder nor write in it', async function () {
    requires(this, process.getuid?.() === 0, 'root')
    await withOwnMesh(TestMesh, async mesh => {
      const home = join(mesh.dir, 'guest')
      cpSync(join(ROOT, 'dist'), join(mesh.dir, 'dist'), { recursive: true })
      mkdirSync(home)
      chownSync(home, 65534, 65534)
      chmodSync(mesh.dir, 0o755)
      cpSync(process.execPath, join(mesh.dir, 'node'))
      const asNobody = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups', join(mesh.dir, 'node')]
      await mesh.add({ name: 'guest', node: asNobody, cli: join(mesh.dir, 'dist', 'cli.js') })
      for (const mode of [0o700, 0o755]) {
        const here = new Project(mesh, { 'a.txt': 'a' })
        chmodSync(here.dir, mode)
        const { code, stderr } = await here.cli(['map', '--', 'cp', '{}', '{.}.copy'], `${here.dir}/a.txt\n`)
        assert.equal(code, 0, stderr)
        assert.deepEqual([here.files()['a.copy'], statSync(join(here.dir, 'a.copy')).uid], ['a', 0])
      }
    })
  })
})
