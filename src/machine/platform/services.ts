// Each system's way to keep a program of one user running.
import { execFile } from 'node:child_process'
import { existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs'
import { homedir, hostname, userInfo } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { ConfigurationError } from '../../protocol/errors.js'
import { isLinux } from './system.js'

/** Past the time that a node gives its calls, and their `exit`. */
const STOP_SECONDS = 90
const RESTART_SECONDS = 10

export interface Program {
  argv: string[]
  env: Record<string, string>
}

export interface Supervisor {
  file: string
  startCommand: string
  describe(program: Program): string
  /** Resolves to why it cannot be used from here, if so. */
  problem(): Promise<string | undefined>
  isRunning(): Promise<boolean>
  /** Makes the file count at the next boot or login. */
  enable(): void
  /** Starts or restarts it. Resolves to what the user still has to do, if anything. */
  start(): Promise<string | undefined>
  remove(): Promise<void>
}

/** Resolves to what went wrong, if anything. */
function attempt(command: string, ...args: string[]): Promise<string | undefined> {
  return new Promise(resolve =>
    execFile(command, args, { timeout: 2000 * STOP_SECONDS }, (error, _stdout, stderr) =>
      resolve(error ? stderr.trim().split('\n')[0] || error.message.split('\n')[0] : undefined)
    )
  )
}

async function insist(command: string, ...args: string[]): Promise<void> {
  const problem = await attempt(command, ...args)
  if (problem) throw new ConfigurationError(`${command} ${args.join(' ')} failed: ${problem}`)
}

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

export function systemd(name: string): Supervisor {
  const file = join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'systemd', 'user', `${name}.service`)
  const unit = basename(file)
  const link = join(dirname(file), 'default.target.wants', unit)
  return {
    file,
    startCommand: `systemctl --user restart ${unit}`,
    describe: unitOf,
    problem: () => attempt('systemctl', '--user', 'show-environment'),
    isRunning: async () => !(await attempt('systemctl', '--user', 'is-active', unit)),
    enable() {
      mkdirSync(dirname(link), { recursive: true })
      rmSync(link, { force: true })
      symlinkSync(file, link)
    },
    async start() {
      await insist('systemctl', '--user', 'daemon-reload')
      await insist('systemctl', '--user', 'restart', unit)
      const { username } = userInfo()
      const lingers =
        existsSync(join('/var/lib/systemd/linger', username)) ||
        !(await attempt('loginctl', '--no-ask-password', 'enable-linger'))
      return lingers
        ? undefined
        : `It runs only while you are logged in, until an admin runs: sudo loginctl enable-linger ${username}`
    },
    async remove() {
      if (await this.isRunning()) await insist('systemctl', '--user', 'stop', unit)
      else await attempt('systemctl', '--user', 'stop', unit)
      for (const path of [link, file]) rmSync(path, { force: true })
      await attempt('systemctl', '--user', 'daemon-reload')
    }
  }
}

function plistOf(label: string, { argv, env }: Program): string {
  const tag = (name: string, text: string): string =>
    `<${name}>${text.replace(/[&<>]/g, char => `&#${char.charCodeAt(0)};`)}</${name}>`
  return `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<!-- Written by burla-node service install, format 1. Running that again replaces this file. -->
<plist version="1.0"><dict>
<key>Label</key>${tag('string', label)}
<key>ProgramArguments</key><array>${argv.map(word => tag('string', word)).join('')}</array>
<key>EnvironmentVariables</key><dict>${Object.entries(env)
    .map(([name, value]) => tag('key', name) + tag('string', value))
    .join('')}</dict>
<key>RunAtLoad</key><true/>
<key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
<key>ThrottleInterval</key><integer>${RESTART_SECONDS}</integer>
<key>ExitTimeOut</key><integer>${STOP_SECONDS}</integer>
<key>ProcessType</key><string>Interactive</string>
</dict></plist>
`
}

export function launchd(name: string): Supervisor {
  const file = join(homedir(), 'Library', 'LaunchAgents', `${name}.plist`)
  const domain = `gui/${userInfo().uid}`
  return {
    file,
    startCommand: `launchctl kickstart -k ${domain}/${name}`,
    describe: program => plistOf(name, program),
    problem: () => attempt('launchctl', 'print', domain),
    isRunning: async () => !(await attempt('launchctl', 'print', `${domain}/${name}`)),
    enable: () => {},
    async start() {
      await attempt('launchctl', 'bootout', `${domain}/${name}`)
      await insist('launchctl', 'bootstrap', domain, file)
      return 'After a reboot, it starts when you log in.'
    },
    async remove() {
      await attempt('launchctl', 'bootout', `${domain}/${name}`)
      rmSync(file, { force: true })
    }
  }
}

export const supervisorFor = (name: string): Supervisor | undefined =>
  isLinux ? systemd(name) : process.platform === 'darwin' ? launchd(name) : undefined
