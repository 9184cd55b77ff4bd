import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync, readFileSync, statSync, truncateSync, utimesSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { nodeOfMajor } from '../../harness/hosts.js'
import { withMesh } from '../../harness/mesh.js'
import { requires, until, writeFiles } from '../../harness/processes.js'

const MIB = 1024 * 1024

function projectWithData(mesh) {
  return mesh.project({
    'node_modules/big/package.json': { name: 'big', version: '1.0.0' },
    'node_modules/big/data.bin': randomBytes(MIB),
    'node_modules/big/index.js': "exports.size = () => require('fs').statSync(__dirname + '/data.bin').size",
    'main.mjs': `
      import { remoteParallelMap, currentCall } from 'burla-node'
      import { size } from 'big'
      const options = { funcCpu: Number(process.argv[2] ?? 1) }
      console.log(JSON.stringify(await remoteParallelMap(() => [size(), currentCall().node], [1], options)))`
  })
}

const receivedMib = async mesh =>
  (await mesh.status()).nodes.map(({ counters }) =>
    [counters.bytesFromOwners, counters.bytesFromPeers].map(bytes => Math.floor(bytes / MIB))
  )

describe('a node’s packages', () => {
  it('leave the client once: peers pass them on, and a second run moves no bytes', () =>
    withMesh([{ name: 'a' }], async mesh => {
      const cwd = projectWithData(mesh)
      const run = (...args) => mesh.run([process.execPath, 'main.mjs', ...args], { cwd }).json()
      assert.deepEqual(await run(), [[MIB, 'a']])
      const { counters } = (await mesh.status()).nodes[0]
      await run()
      assert.equal((await mesh.status()).nodes[0].counters.bytesFromOwners, counters.bytesFromOwners)
      await mesh.add({ name: 'b', cpus: 2 })
      assert.deepEqual(await run('2'), [[MIB, 'b']])
      assert.deepEqual(await receivedMib(mesh), [
        [1, 0],
        [0, 1]
      ])
    }))

  it('and large captured data go once per node, not per call or worker', () =>
    withMesh([{ cpus: 3 }], async mesh => {
      const script = mesh.script(`
        const table = (await import('node:crypto')).randomBytes(3 * ${MIB})
        const results = await remoteParallelMap(i => table[i], Array.from({ length: 5000 }, (_, i) => i))
        console.log(results.every((value, i) => value === table[i]))`)
      assert.equal(await script.json(), true)
      assert.deepEqual(await receivedMib(mesh), [[3, 0]])
    }))

  it('are unpacked again after a power cut that came too soon after them', () =>
    withMesh([{ name: 'a' }], async mesh => {
      const cwd = projectWithData(mesh)
      const run = () => mesh.run([process.execPath, 'main.mjs'], { cwd }).json()
      await run()
      const { home } = mesh.daemons[0]
      const find = ending =>
        join(
          home,
          readdirSync(home, { recursive: true }).find(path => path.endsWith(ending))
        )
      truncateSync(find('data.bin'))
      utimesSync(find('.fresh'), 0, 0)
      assert.deepEqual([await run(), await receivedMib(mesh)], [[[MIB, 'a']], [[1, 0]]])
    }))

  it('stay under the cap of the cache', () =>
    withMesh([{ flags: ['--cache', '0.003'] }], async mesh => {
      for (let round = 0; round < 3; round++)
        await mesh.run([process.execPath, 'main.mjs'], { cwd: projectWithData(mesh) }).output()
      const files = () =>
        readdirSync(mesh.daemons[0].home, { recursive: true }).filter(path => !/packages-\w+.node_modules/.test(path))
      const bytes = files().reduce(
        (sum, path) => sum + (statSync(join(mesh.daemons[0].home, path), { throwIfNoEntry: false })?.size ?? 0),
        0
      )
      assert(bytes > MIB && bytes < 3.2 * MIB, `${bytes} bytes`)
    }))

  describe('with an addon for another version of Node', () => {
    // A stand-in for a compiled addon: its install script records the ABI that it ran under, and loading checks that.
    const ADDON = {
      'package.json': { name: 'addon', version: '1.2.3', scripts: { install: 'node build.js' } },
      'build.js': "require('fs').writeFileSync('addon.node', process.versions.modules)",
      'index.js': `const abi = require('fs').readFileSync(__dirname + '/addon.node', 'utf8')
        if (abi !== process.versions.modules) throw new Error('wrong ABI')
        exports.describe = () => require('./package.json').version + ' on ' + parseInt(process.versions.node)`
    }

    function projectWithAddon(mesh) {
      const installed = Object.entries({ ...ADDON, 'addon.node': process.versions.modules }).map(([path, content]) => [
        `node_modules/addon/${path}`,
        content
      ])
      const main = `const addon = require('addon'); require('burla-node').remoteParallelMap(() => addon.describe(), [1]).then(([text]) => console.log(JSON.stringify(text)))`
      return mesh.project({ ...Object.fromEntries(installed), 'main.cjs': main })
    }

    async function startRegistry(dir, versions) {
      writeFiles(join(dir, 'package'), ADDON)
      execFileSync('tar', ['czf', 'addon.tgz', 'package'], { cwd: dir })
      const server = createServer((request, response) => {
        const dist = { tarball: `http://${request.headers.host}/addon.tgz` }
        const listing = {
          name: 'addon',
          versions: Object.fromEntries(versions.map(version => [version, { ...ADDON['package.json'], version, dist }]))
        }
        response.end(request.url.endsWith('.tgz') ? readFileSync(join(dir, 'addon.tgz')) : JSON.stringify(listing))
      })
      await once(server.listen(0, '127.0.0.1').unref(), 'listening')
      return {
        npm_config_registry: `http://127.0.0.1:${server.address().port}`,
        npm_config_cache: join(dir, 'npm-cache'),
        npm_config_update_notifier: 'false'
      }
    }

    function otherNode(context) {
      requires(context, spawnSync('tar', ['--version']).status === 0, 'tar')
      return [nodeOfMajor(context, parseInt(process.versions.node) === 24 ? 22 : 24)]
    }

    it('are installed by the node’s npm, at the same version', function () {
      const node = otherNode(this)
      return withMesh([{ cpus: 0.5 }], async mesh => {
        await mesh.add({ node, env: await startRegistry(mesh.board().dir, ['1.2.3', '1.9.0']) })
        assert.match(
          await mesh.run([process.execPath, 'main.cjs'], { cwd: projectWithAddon(mesh) }).json(),
          /^1\.2\.3 on 2[24]$/
        )
      })
    })

    it('make a node that cannot get them step aside and say why', function () {
      const node = otherNode(this)
      return withMesh([{ cpus: 0.5 }], async mesh => {
        await mesh.add({ name: 'offline', node, env: await startRegistry(mesh.board().dir, ['2.0.0']) })
        const script = mesh.run([process.execPath, 'main.cjs'], { cwd: projectWithAddon(mesh) })
        await until(() => script.process.exitCode !== null)
        assert.match(
          script.stderr,
          /NoCapacityError[^]*offline is left out: the client's addon 1\.2\.3 is built for .* ABI \d+, this node is .* npm failed/
        )
      })
    })
  })
})
