// The steps of installing the service, for `service install` and for `add`.
import { existsSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { writeAtomically } from '../../machine/home/stored-file.js'
import type { Program, Supervisor } from '../../machine/platform/services/supervisor.js'
import { askDaemon } from '../../node/daemon/control.js'
import type { DaemonEvent } from '../../node/daemon/daemon.js'
import { EventLog } from '../../node/daemon/event-log.js'
import { newNode, nodeFile, type Settings } from '../../node/settings.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { DRAIN_SECONDS, LEAVE_MS } from '../node/control.js'
import { inWords } from '../node/events.js'
import { backgroundOf, managerOf, remember, removeCopies, stage } from './installation.js'

const START_MS = 60_000
const POLL_MS = 200

type Ready = Extract<DaemonEvent, { event: 'ready' }>

export interface Started {
  ready: Ready
  /** What the user still has to do, if anything. */
  advice: string | undefined
}

/** The service manager, if it will keep the node running once this user has logged out. */
export async function bestSupervisor(home: string): Promise<Supervisor> {
  const manager = managerOf(home)
  if (!manager || (await manager.problem())) return backgroundOf(home)
  const outlastsLogout = (await manager.outlastsLogout?.()) ?? true
  return outlastsLogout ? manager : backgroundOf(home)
}

/** Writes all that the next boot needs, and leaves a running node alone. */
export function writeService(home: string, supervisor: Supervisor, flags: Settings): Program {
  const saved = nodeFile(home).read() ?? newNode()
  nodeFile(home).write({ ...saved, settings: { ...saved.settings, ...flags } })
  const program = stage(home)
  writeAtomically(supervisor.file, supervisor.describe(program), 0o644)
  remember(home, program)
  supervisor.enable()
  return program
}

/** A machine has one service for each home. */
export async function removeOthers(home: string, supervisor: Supervisor): Promise<void> {
  for (const other of [managerOf(home), backgroundOf(home)])
    if (other && other.file !== supervisor.file && existsSync(other.file)) await other.remove()
}

async function awaitNode(home: string, since: string): Promise<Ready> {
  for (const deadline = performance.now() + START_MS; performance.now() < deadline; await sleep(POLL_MS)) {
    const news = new EventLog(home)
      .read()
      .findLast(({ time, event }) => time >= since && (event === 'ready' || event === 'failed'))
    if (news?.event === 'ready') return news
    if (news)
      throw new ConfigurationError(
        `The service is installed, but its node cannot start: ${inWords(news)}\nInstall it again with other flags.`
      )
  }
  throw new ConfigurationError('The service is installed, but its node has not started. See `burla-node logs`.')
}

/** A node that is running hands over what it keeps, and the new one takes its place. */
export async function startService(home: string, supervisor: Supervisor, program: Program): Promise<Started> {
  const drainMs = DRAIN_SECONDS * 1000
  await removeOthers(home, supervisor)
  const isAnothers = !(await supervisor.isRunning())
  if (isAnothers) await askDaemon(home, { command: 'leave', drainMs }, drainMs + LEAVE_MS)
  const since = new Date().toISOString()
  const advice = await supervisor.start()
  removeCopies(home, program)
  return { ready: await awaitNode(home, since), advice }
}
