import { sep } from 'node:path'
import type { Command } from 'commander'
import { homeDir, Login } from '../../machine/home/home.js'
import { Daemon, type DaemonEvent } from '../../node/daemon/daemon.js'
import { EventLog } from '../../node/daemon/event-log.js'
import { giveHeapRoom } from '../../node/daemon/heap.js'
import { machineDir } from '../../node/settings.js'
import { messageOf } from '../../protocol/errors.js'
import { oneLine } from '../colour.js'
import * as flags from '../flags.js'
import { example } from '../help.js'
import { when } from '../table.js'
import { DRAIN_SECONDS } from './control.js'
import { inWords } from './events.js'
import { addNodeFlags, settingsFrom } from './node-flags.js'

async function join(token: string | undefined, options: { json?: boolean }): Promise<void> {
  const log = new EventLog(homeDir())
  const emit = (event: DaemonEvent): void => {
    log.write(event)
    const stream = event.event === 'warning' && !options.json ? process.stderr : process.stdout
    stream.write(`${options.json ? JSON.stringify(event) : inWords(event)}\n`)
  }
  // One peer's mishap deep inside libp2p must not cost everyone else their calls.
  process.on('unhandledRejection', reason =>
    emit({ event: 'warning', message: `Unexpected error: ${reason instanceof Error ? reason.stack : String(reason)}` })
  )
  process.on('uncaughtExceptionMonitor', error =>
    log.write({ event: 'failed', message: error.stack ?? messageOf(error) })
  )
  giveHeapRoom()
  // A service runs its own copy of the program, which is in the machine's folder.
  const isService = process.argv[1]?.startsWith(machineDir(homeDir()) + sep) === true
  const daemon = new Daemon({ login: new Login(homeDir()), token, flags: settingsFrom(options), isService, emit })
  let signals = 0
  process.on('SIGTERM', () => void daemon.leave(signals++ === 0 ? DRAIN_SECONDS * 1000 : 0))
  process.on('SIGINT', () => void daemon.leave(0))
  try {
    await daemon.start()
    await daemon.stopped
  } catch (error) {
    log.write({ event: 'failed', message: messageOf(error) })
    throw error
  }
}

function logs({ lines, json }: { lines: number; json?: boolean }): void {
  const log = new EventLog(homeDir())
  const entries = log.read().slice(-lines)
  if (entries.length === 0) console.error(`No node has written to ${log.path}.`)
  for (const entry of entries)
    console.log(
      json ? JSON.stringify(entry) : `${when(new Date(entry.time))}  ${oneLine(inWords(entry) ?? entry.event).trim()}`
    )
}

export function addJoin(program: Command): void {
  addNodeFlags(program.command('join'))
    .description('run a node on this machine; with no token and no saved mesh, start a new mesh')
    .argument('[token]', 'from the first node, or from `burla-node invite`')
    .option('--json', 'print events as JSON lines')
    .addHelpText('after', example('join burla1_… --cpus 6'))
    .action(join)
}

export function addLogs(program: Command): void {
  program
    .command('logs')
    .description('print what this machine’s node has logged')
    .option('-n, --lines <count>', 'how many of the latest events', flags.countFrom(1), 50)
    .option('--json', 'print JSON lines')
    .addHelpText('after', example('logs --lines 200'))
    .action(logs)
}
