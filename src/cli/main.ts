import { Command, CommanderError } from 'commander'
import { DEBUG_AREAS, debugFor } from '../base/debug.js'
import { notifyOfDebugSetting } from '../client/terminal.js'
import { BurlaError } from '../protocol/errors.js'
import { VERSION } from '../protocol/version.js'
import { addAdopt } from './add/adoption.js'
import { addAdd } from './add/command.js'
import { addDashboard } from './dashboard/command.js'
import { addDeploy } from './deploy/command.js'
import { addDoctor } from './doctor/command.js'
import { example } from './help.js'
import { addJobs } from './jobs.js'
import { addMap } from './map/command.js'
import { addMembership } from './membership.js'
import { addControl } from './node/control.js'
import { addJoin, addLogs } from './node/join.js'
import { addRun } from './run.js'
import { addService } from './service/command.js'
import { addStatus } from './status.js'
import { addVolume } from './volume/command.js'

const debug = debugFor('cli')

const EXIT_FAILED = 1
const EXIT_USAGE = 2

function exitCodeFor(error: unknown): number {
  // Commander, or a child process, has already printed its message.
  if (error instanceof CommanderError && error.code === 'burla.reported') return error.exitCode
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_USAGE
  console.error(error instanceof BurlaError ? `burla-node: ${error.message}` : error)
  return EXIT_FAILED
}

const program = new Command('burla-node')
  .description('Run functions on the spare machines of a LAN, with no central server.')
  .exitOverride()
  .addHelpText('after', `\nFor a debug log on stderr, set BURLA_DEBUG to * or to some of:\n  ${DEBUG_AREAS.join(',')}`)
  .addHelpText('after', example('join', 'seq 10 | burla-node map -- factor', 'help map'))
// The program's own --version would be taken from anywhere on the line, and these commands may have one too.
const isRestoring = process.argv[2] === 'volume' && process.argv[3] === 'restore'
const isRunning = process.argv[2] === 'run'
if (!isRestoring && !isRunning) program.version(VERSION)
// What follows the file belongs to the user's entry point.
program.enablePositionalOptions(isRunning)
const GROUPS = {
  'Setting up:': [addAdd, addJoin, addMembership, addService, addAdopt],
  'Running work:': [addMap, addRun, addJobs, addDeploy, addVolume],
  'Watching:': [addStatus, addDashboard, addDoctor, addLogs],
  'This machine’s node:': [addControl]
}
for (const [title, adders] of Object.entries(GROUPS)) for (const add of adders) add(program.commandsGroup(title))

// A daemon outlives the terminal or pipe that it was printing to.
for (const name of ['stdout', 'stderr'] as const) process[name].on('error', debug.swallow('cannot write to %s', name))

notifyOfDebugSetting()

// Open connections would keep the process alive, so it exits once its output is written.
void program
  .parseAsync()
  .then(() => 0, exitCodeFor)
  .then(code => process.stdout.write('', () => process.exit(code)))
