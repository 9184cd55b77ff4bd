import { existsSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Command } from 'commander'
import { notify } from '../../client/terminal.js'
import { homeDir, Login } from '../../machine/home/home.js'
import { writeAtomically } from '../../machine/home/stored-file.js'
import type { Supervisor } from '../../machine/platform/services/supervisor.js'
import { askDaemon } from '../../node/daemon/control.js'
import { EventLog } from '../../node/daemon/event-log.js'
import { newNode, nodeFile } from '../../node/settings.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { meshIdOf } from '../../protocol/token.js'
import { example } from '../help.js'
import { logIn } from '../membership.js'
import { inWords } from '../node/events.js'
import { addNodeFlags, settingsFrom } from '../node/node-flags.js'
import { remember, removeCopies, stage, supervisorOf } from './installation.js'

const START_MS = 60_000
const POLL_MS = 200

function requireSupervisor(home: string): Supervisor {
  const supervisor = supervisorOf(home)
  if (supervisor) return supervisor
  throw new ConfigurationError(
    'A service needs systemd or launchd. On Windows, run `burla-node join` from Task Scheduler.'
  )
}

/** Resolves to the node's own word that it is ready. */
async function awaitNode(home: string, since: string): Promise<string> {
  for (const deadline = performance.now() + START_MS; performance.now() < deadline; await sleep(POLL_MS)) {
    const news = new EventLog(home)
      .read()
      .findLast(({ time, event }) => time >= since && (event === 'ready' || event === 'failed'))
    if (news?.event === 'ready') return inWords(news)
    if (news)
      throw new ConfigurationError(
        `The service is installed, but its node cannot start: ${inWords(news)}\nRun \`burla-node service install\` again with other flags.`
      )
  }
  throw new ConfigurationError('The service is installed, but its node has not started. See `burla-node logs`.')
}

async function install(given: string | undefined, options: { start: boolean }): Promise<void> {
  const home = homeDir()
  const [supervisor, login] = [requireSupervisor(home), new Login(home)]
  const invite = login.current(given)
  if (!invite)
    throw new ConfigurationError(
      'This machine is in no mesh. Give a token, or start a mesh with `burla-node join` and stop that with Ctrl-C.'
    )
  const problem = options.start ? await supervisor.problem() : undefined
  if (problem)
    throw new ConfigurationError(
      `This user's service manager cannot be reached: ${problem}\nLog in as this user at the console or by SSH, not through su or sudo. --no-start only writes the files.`
    )
  const daemon = await askDaemon(home, { command: 'info' })
  if (options.start && daemon && !(await supervisor.isRunning()))
    throw new ConfigurationError(
      `A node is already running here (pid ${daemon.pid}). Stop it with \`burla-node leave\`, then install the service.`
    )
  if (meshIdOf(invite.key) !== login.savedMeshId()) await logIn(given ?? process.env.BURLA_API_KEY!)
  else login.rememberPeers(invite.key, invite.addresses)
  if (process.env.BURLA_HTTP_TOKEN)
    notify('the service does not get BURLA_HTTP_TOKEN. `burla-node http-token`, with that unset, prints its own.')

  const saved = nodeFile(home).read() ?? newNode()
  nodeFile(home).write({ ...saved, settings: { ...saved.settings, ...settingsFrom(options) } })
  const program = stage(home)
  writeAtomically(supervisor.file, supervisor.describe(program), 0o644)
  remember(home, program)
  supervisor.enable()
  console.log(`Wrote ${supervisor.file}.`)
  if (!options.start) return daemon ? undefined : removeCopies(home, program)
  if (daemon) console.log('Restarting the node, once its calls have finished.')
  const since = new Date().toISOString()
  const advice = await supervisor.start()
  removeCopies(home, program)
  console.log(`${await awaitNode(home, since)}\n${advice ?? 'It starts again at every boot.'}`)
}

async function uninstall(): Promise<void> {
  const home = homeDir()
  const supervisor = requireSupervisor(home)
  if (!existsSync(supervisor.file)) return console.log('No service is installed.')
  await supervisor.remove()
  const daemon = await askDaemon(home, { command: 'info' })
  if (daemon) notify(`a node is still running (pid ${daemon.pid}). \`burla-node leave\` stops it.`)
  else removeCopies(home)
  console.log('The service is removed. The key, the settings and all stored data are kept.')
}

export function addService(program: Command): void {
  const service = program
    .command('service')
    .description('keep a node running across reboots, without root')
    .addHelpText('after', example('service install'))
  addNodeFlags(service.command('install'))
    .description('install and start it; again, to upgrade it or change its flags')
    .argument('[token]', 'unless this machine is in the mesh already')
    .option('--no-start', 'only write the files, for the next boot')
    .addHelpText('after', example('service install burla1_… --hours 19-7'))
    .action(install)
  service
    .command('uninstall')
    .description('stop and remove it; stored data is kept')
    .addHelpText('after', example('service uninstall'))
    .action(uninstall)
}
