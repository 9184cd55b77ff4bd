// Where Linux shares the CPU among cgroups, niceness counts only inside each. A guest then needs a cgroup of its own.
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { cgroupDirs } from './machine.js'
import { readOrEmpty } from './system.js'

const debug = debugFor('machine')

const PROBE_MS = 5000
const TOP = '/sys/fs/cgroup'
/** systemd knows `idle` from release 252. */
const WEIGHTS = ['idle', '1']
/** A tenth of what other cgroups have. */
const LOW_WEIGHT = 10
const LIMITS = ['cpu.max', 'cpuset.cpus', 'memory.max', 'memory.high']
const OF_THE_USER = /\/(user\.slice|user-\d+\.slice|user@\d+\.service)$/
/** Fails unless the scope has a weight, which needs the CPU controller to be delegated to this user. */
const PROBE = ['sh', '-c', `test -e "${TOP}$(sed -n 's/^0:://p' /proc/self/cgroup)/cpu.weight"`]

/**
 * Whom a daemon's workers give way to: all programs, those that this user's service manager starts (which include a
 * desktop's), or only those in the daemon's own cgroup.
 */
export type GivesWayTo = 'all' | 'own-user' | 'own-group'

const isRoot = (): boolean => process.getuid?.() === 0
const runtimeDir = (): string => process.env.XDG_RUNTIME_DIR ?? `/run/user/${process.getuid?.()}`

/** Those above this process that have a share of the CPU of their own. */
function weightedGroups(): string[] {
  const hasWeight = (dir: string): boolean => existsSync(join(dir, 'cpu.weight'))
  return cgroupDirs('cpu').filter(hasWeight)
}

/** A user's manager ends with their last login, unless they linger. */
const hasManager = (): boolean => existsSync(join(isRoot() ? '/run' : runtimeDir(), 'systemd', 'private'))

/** A job may give its workers another PATH. */
function located(program: string): string {
  const paths = (process.env.PATH ?? '').split(delimiter).map(dir => join(dir, program))
  return paths.find(existsSync) ?? program
}

/** It runs the command in place of itself, so the worker keeps its process id and its descriptors. */
function scopeCommand(weight: string): string[] {
  const run = located('systemd-run')
  const start = isRoot() ? [run] : [located('env'), `XDG_RUNTIME_DIR=${runtimeDir()}`, run, '--user']
  const scope = ['--scope', '--quiet', '--collect', '--slice=-.slice', '--description=burla-node worker']
  return [...start, ...scope, `--property=CPUWeight=${weight}`, '--']
}

function works([command = '', ...args]: string[]): boolean {
  const { status, stderr, error } = spawnSync(command, [...args, ...PROBE], { timeout: PROBE_MS, encoding: 'utf8' })
  if (status !== 0) debug('%s makes no scope with a weight: %s', args.join(' '), error ?? stderr)
  return status === 0
}

/** Whether an admin or a batch system has set limits for this node, which a scope would be outside of. */
function wouldEscapeLimits(): boolean {
  const hasScopesToo = (dir: string): boolean => !isRoot() && OF_THE_USER.test(dir)
  const isLimited = (dir: string): boolean => LIMITS.some(name => /^\d/.test(readOrEmpty(join(dir, name))))
  return cgroupDirs('cpu').some(dir => dir !== `${TOP}/` && !hasScopesToo(dir) && isLimited(dir))
}

let found: string[] | undefined

/** What to put before a guest worker's command. Empty where niceness is enough, or where no scope can be had. */
export function guestScope(): string[] {
  if (!hasManager() || weightedGroups().length === 0) return []
  found ??= wouldEscapeLimits() ? [] : (WEIGHTS.map(scopeCommand).find(works) ?? [])
  return found
}

export function guestsGiveWayTo(): GivesWayTo {
  const top = weightedGroups().findLast(dir => !dir.endsWith('/user.slice'))
  if (top === undefined) return 'all'
  const isLow =
    readOrEmpty(join(top, 'cpu.idle')).trim() === '1' || Number(readOrEmpty(join(top, 'cpu.weight'))) <= LOW_WEIGHT
  if (isLow) return 'all'
  if (guestScope().length === 0) return 'own-group'
  return isRoot() ? 'all' : 'own-user'
}
