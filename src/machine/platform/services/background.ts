// For a POSIX machine whose service manager this user cannot use: a shell loop in the background, which cron starts at boot.
import { execFile, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { debugFor } from '../../../base/debug.js'
import { inQuotes } from '../../../base/shell.js'
import { argumentsOf } from '../proc.js'
import { isLinux } from '../system.js'
import { type Program, RESTART_SECONDS, STOP_SECONDS, type Supervisor } from './supervisor.js'

const debug = debugFor('machine')

const POLL_MS = 100
/** What a service manager would set. The rest of a login's environment, such as a key, stays out. */
const OF_THE_USER = /^(HOME|USER|LOGNAME|SHELL|LANG|XDG_RUNTIME_DIR)$/

function scriptOf({ argv, env }: Program, dir: string): string {
  return `#!/bin/sh
# Written by \`burla-node service install\`, format 1. Running that again replaces this file.
${Object.entries(env)
  .map(([name, value]) => `export ${inQuotes(`${name}=${value}`)}`)
  .join('\n')}
echo $$ > ${inQuotes(join(dir, 'pid'))}
trap 'kill $child; wait $child; exit 0' TERM
while :; do
  ${argv.map(inQuotes).join(' ')} > /dev/null 2> ${inQuotes(join(dir, 'stderr.log'))} &
  child=$!
  wait $child && exit 0
  sleep ${RESTART_SECONDS} &
  child=$!
  wait $child
done
`
}

/** Replaces the line that has this mark, and keeps all others. Returns whether cron has taken it. */
function setCronLine(mark: string, line?: string): boolean {
  const listing = spawnSync('crontab', ['-l'], { encoding: 'latin1', env: { ...process.env, LC_ALL: 'C' } })
  // The exit code does not tell an empty table from one that cannot be read, and that must not be overwritten.
  const isEmpty = /no crontab|No such file/.test(listing.stderr ?? '')
  if (listing.status !== 0 && !isEmpty) {
    debug('cannot read the crontab: %s', listing.error ?? listing.stderr)
    return false
  }
  if (line === undefined && !listing.stdout.includes(mark)) return true
  const others = listing.stdout.split(/(?<=\n)/).filter(one => !one.includes(mark))
  const ours = line === undefined ? '' : `${line.replaceAll('%', '\\%')} ${mark}\n`
  const input = Buffer.concat([Buffer.from(others.join(''), 'latin1'), Buffer.from(ours)])
  return spawnSync('crontab', ['-'], { input }).status === 0
}

async function commandLineOf(pid: number): Promise<string> {
  if (isLinux) return argumentsOf(pid).join(' ')
  const listing = promisify(execFile)('ps', ['-ww', '-o', 'command=', '-p', String(pid)])
  return (await listing.catch(debug.swallow('there is no process %d', pid)))?.stdout ?? ''
}

export function background(name: string, dir: string): Supervisor {
  const file = join(dir, 'run.sh')
  const mark = `# ${name}`

  /** After a reboot, the number in the file may be another program's. */
  async function runningPid(): Promise<number | undefined> {
    const pid = existsSync(join(dir, 'pid')) ? Number(readFileSync(join(dir, 'pid'), 'utf8')) : 0
    return pid > 0 && (await commandLineOf(pid)).includes(file) ? pid : undefined
  }

  async function stop(): Promise<void> {
    const pid = await runningPid()
    if (pid === undefined) return
    process.kill(pid, 'SIGTERM')
    const deadline = performance.now() + STOP_SECONDS * 1000
    while ((await runningPid()) === pid && performance.now() < deadline) await sleep(POLL_MS)
    // The loop leads a process group, which has the daemon too.
    if ((await runningPid()) === pid) process.kill(-pid, 'SIGKILL')
  }

  let startsAtBoot = false
  return {
    file,
    startCommand: 'burla-node service install',
    describe: program => scriptOf(program, dir),
    problem: () => Promise.resolve(undefined),
    isRunning: async () => (await runningPid()) !== undefined,
    enable() {
      startsAtBoot = setCronLine(mark, `@reboot exec /bin/sh ${inQuotes(file)}`)
    },
    async start() {
      await stop()
      const env = Object.fromEntries(Object.entries(process.env).filter(([variable]) => OF_THE_USER.test(variable)))
      const loop = spawn('/bin/sh', [file], { cwd: '/', env, detached: true, stdio: 'ignore' })
      await once(loop, 'spawn')
      loop.unref()
      return startsAtBoot
        ? undefined
        : 'It will not start again after a reboot, since this user can use neither a service manager nor cron there.'
    },
    async remove() {
      await stop()
      setCronLine(mark)
      rmSync(dir, { recursive: true, force: true })
    }
  }
}
