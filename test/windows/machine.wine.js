import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { userInfo } from 'node:os'
import { basename, join } from 'node:path'
import { Program, until, writeFiles } from '../harness/processes.js'
import { packageAt, sharedLab, succeeded } from './lab.js'

/** Stands in for npm's registry, with version 1.0.0 of each package. */
async function startRegistry(published, dir) {
  const server = createServer(({ url, headers }, response) => {
    const name = basename(url, '.tgz')
    if (!published[name]) return response.writeHead(404).end()
    const { dependencies, source } = published[name]
    const version = { name, version: '1.0.0', dependencies }
    writeFiles(dir, { 'package/package.json': version, 'package/index.js': source })
    if (url.endsWith('.tgz')) return response.end(execFileSync('tar', ['cz', 'package'], { cwd: dir }))
    const dist = { tarball: `http://${headers.host}/${name}.tgz` }
    response.end(JSON.stringify({ name, versions: { '1.0.0': { ...version, dist } } }))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return { url: `http://127.0.0.1:${server.address().port}`, close: () => server.close().closeAllConnections() }
}

describe('a Windows machine, under Wine', () => {
  const lab = sharedLab()

  it('runs batch files, and lets no input be code', async () => {
    const project = lab.windowsAlone({
      'show.cmd': '@node show.cjs %*\r\n',
      'show.cjs': 'console.log(process.argv[2])'
    })
    const inputs = ['a b', 'x & echo no', 'c:\\with space\\', '(y) > z ^ !w!']
    const printed = succeeded(await project.cli(['map', '--', 'show', '{}'], { input: inputs.join('\n') }))
    assert.deepEqual(printed.trimEnd().split('\n'), inputs)
    const refused = await project.cli(['map', '--', 'show', '{}'], { input: '%PATH%' })
    assert.match(refused.stderr, /would read the "%" in "%PATH%" as code/)
    const byCmd = await project.cli(['map', '--', 'cmd', '/c', 'echo', '{}'], { input: 'a' })
    assert.match(byCmd.stderr, /a shell would read the inputs as code[^]*script\.cmd/)
  })

  it('ends the program of a call that has timed out', async () => {
    await lab.windowsAlone().run(`
      const start = () => execFileSync(process.execPath, ['-e', 'require("fs").writeFileSync("pid", "" + process.pid); for (;;);'])
      while (!fs.existsSync('pid'))
        await assert.rejects(remoteParallelMap(start, [0], { timeoutMs: 2000, files: true }), { code: 'FUNCTION_TIMEOUT' })
      const isAlive = () => { try { return process.kill(Number(fs.readFileSync('pid')), 0) } catch { return false } }
      while (isAlive()) await new Promise(resolve => setTimeout(resolve, 50))`)
  })

  it('gets a package with an addon from npm, with its dependencies, where others find it', async () => {
    const published = {
      native: { dependencies: { inner: '1' }, source: "exports.build = () => require('inner')" },
      inner: { source: "module.exports = 'for Windows'" }
    }
    // Under Wine 8, npm cannot connect. So this machine's npm fills its cache.
    const registry = await startRegistry(published, lab.linux.dir)
    const flags = [`--registry=${registry.url}`, `--cache=${lab.workstation.onDisk('C:\\npm')}`, '--no-update-notifier']
    await new Program(['npm', 'install', 'native', '--no-audit', '--prefix', join(lab.linux.dir, 'primer'), ...flags])
      .output()
      .finally(registry.close)
    const settings = `registry=${registry.url}\ncache=C:/npm\noffline=true\nupdate-notifier=false`
    writeFiles(lab.workstation.onDisk(`C:\\users\\${userInfo().username}`), { '.npmrc': settings })
    const project = lab.linuxToWindows({
      ...packageAt('node_modules/user', '1.0.0', { native: '1' }, "exports.ask = () => require('native').build()"),
      ...packageAt('node_modules/native', '1.0.0', {}, "exports.build = () => 'for Linux'"),
      'node_modules/native/addon.node': 'napi_'
    })
    const script = "import user from 'user'; console.log(...(await remoteParallelMap(() => user.ask(), [0])))"
    assert.equal((await project.run(script)).stdout, 'for Windows\n')
  })

  it('offers no Python, and `doctor` says what else differs', async () => {
    const project = lab.windowsToWindows({ 'python3.12': '', 'python.exe': '' })
    const { stdout } = await project.cli(['doctor'], { env: { BURLA_PYTHON: 'python.exe' } })
    for (const line of [/Python workers do not work on Windows/, /names such as CON/, /taskkill/, /Python: no node/])
      assert.match(stdout, line)
  })

  it('starts its node at login, upgrades it and removes it, with no key in the file', async () => {
    const { laptop, linux } = lab
    const env = { BURLA_HOME: 'C:\\50% of (a) hôme & ^more!' }
    const install = (...args) =>
      laptop.cli(['service', 'install', ...args, '--host', '127.0.0.1', '--port', '0'], { env })
    const isUp = name => async () => (await linux.status()).nodes.some(node => node.name === name)
    const [, written] = /^Wrote (.*\\Startup\\.*)\.$/m.exec(succeeded(await install(linux.token, '--name', 'desk')))
    // Wine spells that folder otherwise.
    const file = written.replace('Startup', 'StartUp')
    await until(isUp('desk'))
    assert.ok(!readFileSync(laptop.onDisk(file), 'utf8').includes(linux.token.slice(10, 40)))

    laptop.reboot()
    await laptop.logIn()
    await until(async () => (await laptop.cli(['resume'], { env })).code === 0)

    assert.match(succeeded(await install('--name', 'renamed')), /Restarting the node[^]*when you log in/)
    await until(isUp('renamed'))
    succeeded(await laptop.cli(['service', 'uninstall'], { env }))
    assert.deepEqual(readdirSync(join(laptop.onDisk(file), '..')), [])
    assert.match((await laptop.cli(['resume'], { env })).stderr, /No node is running/)
  })
})
