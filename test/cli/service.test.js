import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { CLI, Daemon } from '../../scripts/local-mesh.js'
import { launchd } from '../../src/machine/platform/services/launchd.js'
import { decodeToken } from '../../src/protocol/token.js'
import { withMesh } from '../harness/mesh.js'
import { requires } from '../harness/processes.js'

const has = tool => spawnSync(tool, ['--version']).status === 0

describe('burla-node service', () => {
  it('writes a unit that systemd accepts, without the key, whose node outlasts npx’s cache', async function () {
    requires(this, has('systemd-analyze'), 'systemd')
    await withMesh([{}], async mesh => {
      const cached = join(mesh.dir, '.npm/_npx/1f/node_modules/burla-node/dist')
      cpSync(dirname(CLI), cached, { recursive: true })
      const home = join(mesh.dir, 'a home 100%s $HOME "q"')
      const runtime = mesh.board().dir
      const env = {
        ...{
          BURLA_HOME: home,
          XDG_CONFIG_HOME: join(mesh.dir, 'config'),
          XDG_RUNTIME_DIR: runtime,
          HF_HOME: '/data/models',
          HF_TOKEN: 'hush',
          PIP_INDEX_URL: 'https://me:hush@mirror/simple',
          DBUS_SESSION_BUS_ADDRESS: undefined
        },
        PATH: `${cached}/../../.bin:${process.env.PATH}`
      }
      const service = (cli, ...args) => mesh.run([process.execPath, cli, 'service', ...args], { env })
      const units = join(mesh.dir, 'config/systemd/user')
      assert.match((await service(CLI, 'install').ended).stderr, /service manager cannot be reached[^]*--no-start/)
      assert(!existsSync(units))

      const flags = ['--no-start', '--name', 'kept', '--host', '127.0.0.1', '--port', '0']
      await service(CLI, 'install', ...flags).output()
      const [, file] = /^Wrote (.*)\.$/m.exec(await service(join(cached, 'cli.js'), 'install', '--no-start').output())
      rmSync(join(mesh.dir, '.npm'), { recursive: true })
      const unit = readFileSync(file, 'utf8')
      const verified = spawnSync('systemd-analyze', ['--user', 'verify', file], {
        env: { ...process.env, ...env },
        encoding: 'utf8'
      })
      assert.deepEqual([verified.status, verified.stderr], [0, ''])
      assert.match(unit, /^Environment="HF_HOME=\/data\/models"$/m)
      for (const secret of ['_npx', 'hush', 'burla1_', Buffer.from(decodeToken(mesh.token).key).toString('hex')])
        assert(!unit.includes(secret))
      assert.equal(readdirSync(join(units, 'default.target.wants')).length, 1)

      const argv = /^ExecStart=:(.*)/m
        .exec(unit)[1]
        .match(/"(\\.|[^"])*"/g)
        .map(word => JSON.parse(word).replaceAll('%%', '%'))
      assert.equal(readdirSync(join(argv[1], '../../..')).length, 2)
      const daemon = new Daemon(argv, { home })
      mesh.daemons.push(daemon)
      await mesh.daemons[0].event('node-joined', ({ name }) => name === 'kept')
      await daemon.stop('SIGTERM')

      await service(CLI, 'uninstall').output()
      assert.deepEqual(
        [readdirSync(units, { recursive: true }), existsSync(argv[1]), existsSync(join(home, 'mesh.json'))],
        [['default.target.wants'], false, true]
      )
    })
  })

  it('writes a launchd agent that a plist parser reads back', function () {
    requires(this, has('python3'), 'Python')
    const program = { argv: ['/opt/node', '/Users/a & <b>/cli.js', 'join'], env: { BURLA_HOME: '/Users/é"' } }
    const script = 'import json, plistlib, sys; print(json.dumps(plistlib.loads(sys.stdin.buffer.read())))'
    const agent = JSON.parse(execFileSync('python3', ['-c', script], { input: launchd('name').describe(program) }))
    assert.deepEqual(
      [agent.Label, agent.ProgramArguments, agent.EnvironmentVariables, agent.RunAtLoad],
      ['name', program.argv, program.env, true]
    )
  })
})
