import assert from 'node:assert/strict'
import { appendFileSync, cpSync, existsSync, readdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { CLI } from '../../scripts/local-mesh.js'
import { requires, until } from '../harness/processes.js'
import { canRunSshd, SSHD_NEEDS, withSshLab } from '../harness/ssh.js'

const BURLA = '~/.local/bin/burla-node'
const HOSTS = ['ws1', 'ws2', 'ws3']

const namesOf = async lab => (await lab.cli('status', '--json').json()).nodes.map(node => node.name).sort()
const eventsOf = async (lab, host) =>
  (await lab.ssh(host, `${BURLA} logs --json --lines 500`).output()).match(/{.*/g).map(JSON.parse)

describe('burla-node add', function () {
  this.timeout(240_000)
  before(function () {
    requires(this, canRunSshd, SSHD_NEEDS)
  })

  it('sets up bare hosts, then upgrades them one at a time while files and a job stay in reach', () =>
    withSshLab(3, async lab => {
      const chatty = 'echo "echo Welcome; printf no-newline" > $home/.bashrc'
      await Promise.all([
        lab.boot(1, { home: 'shared', shell: '/bin/bash', prepare: chatty }),
        lab.boot(2, { home: 'shared' }),
        lab.boot(3, { hasNode: true })
      ])
      const said = await lab.cli('add', 'ws1', 'ada@ws2', 'ws3', '10.77.0.4', '--cpus', '1').output()
      assert.match(said, /This is a new mesh[^]*The mesh has 3 nodes in reach/)
      assert.match(said, /This is the same machine as/)
      assert.doesNotMatch(said, /ws3: It had no Node/)
      assert.deepEqual(await namesOf(lab), HOSTS)
      const kits = home => readdirSync(join(lab.dir, home, '.local/share/burla-node/added-1')).sort()
      await until(() => kits('shared').length === 2)
      assert.match(kits('shared').join(), /^node-[^,]+,program-[^,]+$/)

      const script = source => lab.scriptOn(lab.laptop, source, { BURLA_MDNS: 'off' })
      const users = await script(`import { userInfo } from 'node:os'
        console.log(JSON.stringify(await remoteParallelMap(() => userInfo().username, [0])))`).json()
      assert.deepEqual(users, ['ada'])
      const token = (await lab.cli('invite').output()).trim()
      const shown = await lab.ssh('ws1', 'cat /proc/[0-9]*/cmdline /proc/[0-9]*/environ; crontab -l').ended
      assert.match(shown.stdout, /cli\.js\0join[^]*@reboot/)
      assert(!shown.stdout.includes(token.slice(0, 30)))

      writeFileSync(join(lab.dir, 'scan.txt'), 'kept')
      await lab.cli('volume', 'put', join(lab.dir, 'scan.txt'), 'scan.txt').output()
      const id = await script(`const slow = remoteFunction(x => new Promise(done => setTimeout(done, 500, 2 * x)))
        console.log(JSON.stringify((await slow.spawnMap([...Array(40).keys()])).id))`).json()
      const release = join(lab.dir, 'release')
      cpSync(dirname(CLI), release, { recursive: true })
      appendFileSync(join(release, 'worker.js'), '\nglobalThis.release = "next"\n')
      await lab.run([...lab.laptop.node, join(release, 'cli.js'), 'add', ...HOSTS]).output()

      const gaps = []
      for (const host of HOSTS) {
        const events = await eventsOf(lab, host)
        const [left, back] = [({ state }) => state === 'leaving', ({ event }) => event === 'ready'].map(is =>
          events.findLast(is)
        )
        assert.equal(back.cpus, 1)
        gaps.push(left.time, back.time)
      }
      assert.deepEqual(gaps, gaps.toSorted())
      const after = await script(`import { readFileSync } from 'node:fs'
        const [release] = await remoteParallelMap(new Function('return globalThis["rel" + "ease"]'), [0])
        console.log(JSON.stringify([release, readFileSync(await shared.fetch('scan.txt'), 'utf8'), await Job.fromId('${id}').get()]))`).json()
      assert.deepEqual(after, ['next', 'kept', Array.from({ length: 40 }, (_, x) => 2 * x)])
      assert.equal(kits('shared').length, 2)

      const { stdout: pid } = await lab.ssh('ws2', 'pgrep -f "cli.js [j]oin"').ended
      await lab.ssh('ws2', `kill -9 ${pid}`).output()
      await until(async () => (await eventsOf(lab, 'ws2')).filter(({ event }) => event === 'ready').length === 3)
      await lab.ssh('ws2', `echo '@daily true' | (crontab -l; cat) | crontab -; ${BURLA} service uninstall`).output()
      assert.equal((await lab.ssh('ws2', 'crontab -l; pgrep -f "cli.js [j]oin"').ended).stdout, '@daily true\n')
      assert.deepEqual(await namesOf(lab), ['ws1', 'ws3'])
    }))

  it('names each machine that fails with its remedy, and sets up the others', () =>
    withSshLab(6, async lab => {
      const otherKind = `mount -t tmpfs none /usr/local/bin; printf '#!/bin/sh\\necho Linux riscv64' > /usr/local/bin/uname; chmod 755 /usr/local/bin/uname`
      await Promise.all([
        lab.boot(1, { trusts: false }),
        lab.boot(2, { prepare: 'mount -o remount,bind,ro $home' }),
        lab.boot(3, { prepare: 'mount -o remount,bind,noexec $home' }),
        lab.boot(4, { prepare: otherKind }),
        lab.boot(5, { hasNode: true })
      ])
      const none = await lab.cli('add', 'ws6').ended
      assert.deepEqual([none.code, existsSync(join(lab.dir, 'client/mesh.json'))], [1, false])

      const { code, stderr } = await lab.cli('add', ...HOSTS, 'ws4', 'ws5', 'ws6').ended
      assert.equal(code, 1)
      for (const expected of [
        /^ws1: Failed.*Permission denied.*\n.*ssh-copy-id ws1/m,
        /^ws2: Failed.*Read-only file system\n.*BURLA_HOME/m,
        /^ws3: Failed.*noexec.*\n.*Install Node/m,
        /^ws4: Failed.*not for Linux riscv64.*\n.*Install Node/m,
        /^ws6: Failed.*Connection refused\n.*ssh server/m,
        /^Failed: ws1, ws2, ws3, ws4, ws6\.$/m
      ])
        assert.match(stderr, expected)
      assert.deepEqual(await namesOf(lab), ['ws5'])

      await lab.ssh('ws5', `HF_HOME=/data/models ${BURLA} service install`).output()
      const taken = await lab.cli('add', 'ws5', '--port', '22').ended
      assert.match(taken.stderr, /^ws5: Failed.*Port 22[^]*it runs with its earlier flags/m)
      const source = `console.log(await remoteParallelMap(() => process.env.HF_HOME, [0]))`
      assert.match(await lab.scriptOn(lab.laptop, source).output(), /\/data\/models/)

      const stranger = lab.run([...lab.laptop.node, CLI, 'add', 'ws5'], {
        env: { BURLA_HOME: join(lab.dir, 'stranger') }
      })
      assert.match((await stranger.ended).stderr, /^ws5: Failed. It runs a node of another mesh/m)
      for (const args of [
        ['--', '-oProxyCommand=x'],
        ['ws1,ws2'],
        ['ws1', 'ws2', '--name', 'one'],
        ['burla1_abc'],
        ['ws1', '--cpus', 'many']
      ])
        assert.equal((await lab.cli('add', ...args).ended).code, 2)
    }))
})
