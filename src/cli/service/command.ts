import type { Command } from 'commander'
import { notify } from '../../client/terminal.js'
import { homeDir, Login } from '../../machine/home/home.js'
import type { Supervisor } from '../../machine/platform/services/supervisor.js'
import { isWindows } from '../../machine/platform/system.js'
import { askDaemon } from '../../node/daemon/control.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { meshIdOf } from '../../protocol/token.js'
import { example, usageError } from '../help.js'
import { logIn } from '../membership.js'
import { inWords } from '../node/events.js'
import { addNodeFlags, settingsFrom } from '../node/node-flags.js'
import { removeOthers, startService, writeService } from './install.js'
import { backgroundOf, managerOf, removeCopies, supervisorOf } from './installation.js'

interface InstallOptions {
  start: boolean
  background?: boolean
}

function chooseSupervisor(home: string, { background }: InstallOptions): Supervisor {
  if (background && isWindows) throw usageError('--background needs a POSIX shell. On Windows, leave it out.')
  if (background) return backgroundOf(home)
  return supervisorOf(home) ?? managerOf(home) ?? backgroundOf(home)
}

async function install(given: string | undefined, options: InstallOptions): Promise<void> {
  const home = homeDir()
  const [supervisor, login] = [chooseSupervisor(home, options), new Login(home)]
  const invite = login.current(given)
  if (!invite)
    throw new ConfigurationError(
      'This machine is in no mesh. Give a token, or start a mesh with `burla-node join` and stop that with Ctrl-C.'
    )
  const problem = options.start ? await supervisor.problem() : undefined
  if (problem)
    throw new ConfigurationError(
      `This user's service manager cannot be reached: ${problem}\nLog in as this user at the console or by SSH, not through su or sudo. --background does without it, and --no-start only writes the files.`
    )
  const daemon = await askDaemon(home, { command: 'info' })
  if (options.start && daemon && !(await supervisorOf(home)?.isRunning()))
    throw new ConfigurationError(
      `A node is already running here (pid ${daemon.pid}). Stop it with \`burla-node leave\`, then install the service.`
    )
  if (meshIdOf(invite.key) !== login.savedMeshId()) await logIn(given ?? process.env.BURLA_API_KEY!)
  else login.rememberPeers(invite.key, invite.addresses)
  if (process.env.BURLA_HTTP_TOKEN)
    notify('the service does not get BURLA_HTTP_TOKEN. `burla-node http-token`, with that unset, prints its own.')

  const program = writeService(home, supervisor, settingsFrom(options))
  console.log(`Wrote ${supervisor.file}.`)
  if (!options.start) {
    await removeOthers(home, supervisor)
    return daemon ? undefined : removeCopies(home, program)
  }
  if (daemon) console.log('Restarting the node, once its calls have finished.')
  const { ready, advice } = await startService(home, supervisor, program)
  console.log(`${inWords(ready)}\n${advice ?? 'It starts again at every boot.'}`)
}

async function uninstall(): Promise<void> {
  const home = homeDir()
  const supervisor = supervisorOf(home)
  if (!supervisor) return console.log('No service is installed.')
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
    .option('--background', 'use no service manager: run it in the background, and have cron start it at boot')
    .addHelpText('after', example('service install burla1_… --hours 19-7'))
    .action(install)
  service
    .command('uninstall')
    .description('stop and remove it; stored data is kept')
    .addHelpText('after', example('service uninstall'))
    .action(uninstall)
}
