// The far side of `add`: a hidden command that reads what it is to do on stdin. Both sides are always the same build.
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, delimiter, dirname, join } from 'node:path'
import { json } from 'node:stream/consumers'
import { Argument, type Command } from 'commander'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import { inQuotes } from '../../base/shell.js'
import { homeDir, Login } from '../../machine/home/home.js'
import { writeAtomically } from '../../machine/home/stored-file.js'
import { variablesOf } from '../../machine/platform/proc.js'
import { askDaemon } from '../../node/daemon/control.js'
import { nodeFile, type Settings } from '../../node/settings.js'
import { withoutPeerId } from '../../protocol/addresses.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import { decodeToken, meshIdOf } from '../../protocol/token.js'
import { checkFolders } from '../doctor/folders.js'
import { inWords } from '../node/events.js'
import { settingsFrom } from '../node/node-flags.js'
import { bestSupervisor, type Started, startService, writeService } from '../service/install.js'
import { PROGRAM_PREFIX } from './kits.js'

const debug = debugFor('cli')

const SHORTCUT_MARK = '# Written by `burla-node add`, format 1. Running that again replaces this file.'

export interface Adoption {
  token: string
  /** The flags of `join`, as Commander has parsed them. */
  flags: object
  /** The adding machine's `BURLA_MDNS`. */
  mdns: string | undefined
}

export const Looked = v.object({ isRunning: v.boolean() })
export type Looked = v.InferOutput<typeof Looked>

export const Installed = v.object({
  peerId: v.string(),
  addresses: v.array(v.string()),
  /** The node's own word that it is ready. */
  ready: v.string(),
  notes: v.array(v.string())
})
export type Installed = v.InferOutput<typeof Installed>

/** Refuses what it can before anything is stopped. */
async function look({ token }: Adoption): Promise<Looked> {
  const home = homeDir()
  const problem = checkFolders(home).find(({ level }) => level === 'problem')
  if (problem) throw new ConfigurationError(`${problem.message}\n${problem.remedy}`)
  const daemon = await askDaemon(home, { command: 'info' })
  if (daemon && new Login(home).savedMeshId() !== meshIdOf(decodeToken(token).key))
    throw new ConfigurationError(
      'It runs a node of another mesh.\nTo use that mesh, run `burla-node invite` there and `burla-node login TOKEN` here. To move the machine, run `burla-node leave` there first.'
    )
  return { isRunning: daemon !== undefined }
}

/** So that the user can run `burla-node` there. A command that was installed in another way stays. */
function writeShortcut(): void {
  const path = join(homedir(), '.local', 'bin', 'burla-node')
  const command = [process.execPath, join(import.meta.dirname, 'cli.js')].map(inQuotes).join(' ')
  try {
    const isAnothers = existsSync(path) && !readFileSync(path, 'utf8').includes(SHORTCUT_MARK)
    if (!isAnothers) writeAtomically(path, `#!/bin/sh\n${SHORTCUT_MARK}\nexec ${command} "$@"\n`, 0o755)
  } catch (error) {
    debug('cannot write %s: %s', path, error)
  }
}

/** No service runs from these, since each has its own copy. */
function removeEarlierPrograms(): void {
  const kit = dirname(import.meta.dirname)
  const earlier = readdirSync(dirname(kit)).filter(name => name.startsWith(PROGRAM_PREFIX) && name !== basename(kit))
  for (const name of earlier) rmSync(join(dirname(kit), name), { recursive: true, force: true })
}

/** The node may have been set up in a shell with conda, Docker or a cache chosen, which a login over ssh lacks. */
function inheritVariables(pid: number): void {
  const { PATH, ...others } = variablesOf(pid)
  for (const [name, value] of Object.entries(others)) process.env[name] ??= value
  process.env.PATH = [PATH, process.env.PATH].filter(Boolean).join(delimiter)
}

/** Flags that a running node cannot start with do not leave it stopped. */
async function startWith(home: string, flags: Settings, wasRunning: boolean): Promise<Started> {
  const supervisor = await bestSupervisor(home)
  const start = (given: Settings): Promise<Started> =>
    startService(home, supervisor, writeService(home, supervisor, given))
  const saved = nodeFile(home).read()?.settings ?? {}
  const names = Object.keys(flags) as (keyof Settings)[]
  try {
    return await start(flags)
  } catch (error) {
    if (!wasRunning || names.length === 0) throw error
    await start(Object.fromEntries(names.map(name => [name, saved[name]])))
    throw new ConfigurationError(`${messageOf(error)}\nMeanwhile it runs with its earlier flags.`, { cause: error })
  }
}

async function install({ token, flags, mdns }: Adoption): Promise<Installed> {
  const home = homeDir()
  const login = new Login(home)
  const daemon = await askDaemon(home, { command: 'info' })
  if (daemon) inheritVariables(daemon.pid)
  if (mdns !== undefined) process.env.BURLA_MDNS = mdns
  const backup = login.save(login.withKnownPeers(decodeToken(token)))
  writeShortcut()
  removeEarlierPrograms()
  const { ready, advice } = await startWith(home, settingsFrom(flags), daemon !== undefined)
  const moved = backup && `It was in another mesh. That one's key is now in ${backup}.`
  const warnings = checkFolders(home).filter(({ level }) => level === 'warning')
  return {
    peerId: ready.peerId,
    addresses: ready.addresses.map(withoutPeerId),
    ready: inWords(ready),
    notes: [moved ?? [], advice ?? [], warnings.map(({ message, remedy }) => `${message} ${remedy}`)].flat()
  }
}

export function addAdopt(program: Command): void {
  program
    .command('adopt', { hidden: true })
    .addArgument(new Argument('<step>').choices(['look', 'install']))
    .action(async (step: string) => {
      const adoption = (await json(process.stdin)) as Adoption
      console.log(JSON.stringify(step === 'look' ? await look(adoption) : await install(adoption)))
    })
}
