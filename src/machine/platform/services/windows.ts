// A batch file in the user's Startup folder, which takes no administrator. It starts the keeper of src/cli/login-keeper.ts,
// which does what a service manager would.
import { readFileSync, rmSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { homedir, hostname } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { debugFor } from '../../../base/debug.js'
import { insist, type Program, type Supervisor } from './supervisor.js'

const debug = debugFor('machine')

const KEEPER = 'login-keeper.js'
/** What a keeper is sent to make it end its node, and then itself. */
export const STOP = 'stop'

/** A roaming profile takes the file to other machines than `host`. */
type LoginProgram = Program & { host: string; keeper: string }

/** Only one process can listen on it, so it is also the keeper's lock. */
export const keeperPipeOf = (file: string): string => `\\\\.\\pipe\\${basename(file, '.cmd')}-keeper`

const START_KEEPER = "require(JSON.parse(fs.readFileSync(process.argv[1], 'utf8').trim().split('\\n').pop()).keeper)"

/** Of the user's text, cmd.exe reads only Node's path, between quotes, which no path can hold. The rest is JSON at the end. */
function batchFileOf(program: Program): string {
  const [node = '', cli = ''] = program.argv
  const stored: LoginProgram = { ...program, host: hostname(), keeper: join(dirname(cli), KEEPER) }
  return [
    '@echo off',
    'rem Written by "burla-node service install", format 1. Running that again replaces this file.',
    'setlocal DisableDelayedExpansion',
    'chcp 65001 >nul',
    `"${node.replaceAll('%', '%%')}" -e "${START_KEEPER}" "%~f0"`,
    'exit /b',
    JSON.stringify(stored),
    ''
  ].join('\r\n')
}

export const programIn = (file: string): LoginProgram =>
  JSON.parse(readFileSync(file, 'utf8').trimEnd().split('\n').at(-1) ?? '') as LoginProgram

export function windows(name: string): Supervisor {
  const roaming = process.env.APPDATA ?? join(homedir(), 'AppData', 'Roaming')
  const file = join(roaming, 'Microsoft', 'Windows', 'Start Menu', 'Programs', 'Startup', `${name}.cmd`)

  async function dialKeeper(): Promise<Socket | undefined> {
    const socket = connect(keeperPipeOf(file)).on('error', debug.swallow('cannot reach the keeper of %s', name))
    return new Promise(resolve => socket.on('connect', () => resolve(socket)).on('close', () => resolve(undefined)))
  }

  async function stop(): Promise<void> {
    const socket = await dialKeeper()
    if (!socket) return
    socket.resume().write(STOP)
    await new Promise(resolve => socket.on('close', resolve))
  }

  return {
    file,
    startCommand: 'burla-node service install',
    describe: batchFileOf,
    problem: () => Promise.resolve(undefined),
    isRunning: async () => (await dialKeeper())?.destroy() !== undefined,
    enable: () => {},
    async start() {
      await stop()
      const { argv, keeper } = programIn(file)
      await insist(argv[0] ?? process.execPath, keeper, file)
      return 'It starts again when you log in, and stops when you sign out. Locking the screen leaves it running.'
    },
    async remove() {
      await stop()
      rmSync(file, { force: true })
    }
  }
}
