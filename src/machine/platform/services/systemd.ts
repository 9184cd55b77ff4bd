import { existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs'
import { homedir, hostname, userInfo } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { attempt, insist, type Program, RESTART_SECONDS, STOP_SECONDS, type Supervisor } from './supervisor.js'

function unitOf({ argv, env }: Program): string {
  const quote = (word: string): string =>
    `"${word
      .replace(/["\\]/g, '\\$&')
      .replace(/%/g, '%%')
      .replace(/\p{Cc}/gu, char => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)}"`
  return `# Written by \`burla-node service install\`, format 1. Running that again replaces this file.
[Unit]
Description=burla-node
# Other machines may share this home folder.
ConditionHost=|${hostname().split('.')[0]}
ConditionHost=|${hostname().split('.')[0]}.*
StartLimitIntervalSec=0

[Service]
ExecStart=:${argv.map(quote).join(' ')}
${Object.entries(env)
  .map(([name, value]) => `Environment=${quote(`${name}=${value}`)}`)
  .join('\n')}
Restart=on-failure
RestartSec=${RESTART_SECONDS}
# The daemon lets its calls finish, and outlives a worker that runs out of memory.
KillMode=mixed
TimeoutStopSec=${STOP_SECONDS}
OOMPolicy=continue

[Install]
WantedBy=default.target
`
}

async function lingers(): Promise<boolean> {
  if (existsSync(join('/var/lib/systemd/linger', userInfo().username))) return true
  return !(await attempt('loginctl', '--no-ask-password', 'enable-linger'))
}

export function systemd(name: string): Supervisor {
  const file = join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'systemd', 'user', `${name}.service`)
  const unit = basename(file)
  const link = join(dirname(file), 'default.target.wants', unit)
  return {
    file,
    startCommand: `systemctl --user restart ${unit}`,
    describe: unitOf,
    problem: () => attempt('systemctl', '--user', 'show-environment'),
    outlastsLogout: lingers,
    isRunning: async () => !(await attempt('systemctl', '--user', 'is-active', unit)),
    enable() {
      mkdirSync(dirname(link), { recursive: true })
      rmSync(link, { force: true })
      symlinkSync(file, link)
    },
    async start() {
      await insist('systemctl', '--user', 'daemon-reload')
      await insist('systemctl', '--user', 'restart', unit)
      return (await lingers())
        ? undefined
        : `It runs only while you are logged in, until an admin runs: sudo loginctl enable-linger ${userInfo().username}`
    },
    async remove() {
      if (await this.isRunning()) await insist('systemctl', '--user', 'stop', unit)
      else await attempt('systemctl', '--user', 'stop', unit)
      for (const path of [link, file]) rmSync(path, { force: true })
      await attempt('systemctl', '--user', 'daemon-reload')
    }
  }
}
