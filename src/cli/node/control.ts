import type { Command } from 'commander'
import { homeDir } from '../../machine/home/home.js'
import { askDaemon, type ControlRequest } from '../../node/daemon/control.js'
import { ConfigurationError } from '../../protocol/errors.js'
import type { NodeAvailability } from '../../protocol/messages/membership.js'
import * as flags from '../flags.js'
import { example } from '../help.js'

/** Under the 90 s after which systemd stops asking. */
export const DRAIN_SECONDS = 60
const ANSWER_MS = 10_000

export const STATE_IN_WORDS: Record<NodeAvailability, string> = {
  working: 'Taking work.',
  paused: 'Paused: calls that were running here go to other nodes. `burla-node resume` ends the pause.',
  'off-hours': 'Not taking work outside the given --hours.',
  'in-use': 'Not taking work while someone is using this machine.',
  leaving: 'Leaving once the running calls have finished.'
}

async function notify(request: ControlRequest, timeoutMs = ANSWER_MS): Promise<NodeAvailability> {
  const daemon = await askDaemon(homeDir(), request, timeoutMs)
  if (!daemon) throw new ConfigurationError(`No node is running on this machine with BURLA_HOME=${homeDir()}.`)
  return daemon.state
}

export function addControl(program: Command): void {
  for (const [command, description] of [
    ['pause', 'stop this machine’s calls, and take none until `resume`'],
    ['resume', 'take work again']
  ] as const) {
    program
      .command(command)
      .description(description)
      .addHelpText('after', example(command))
      .action(async () => console.log(STATE_IN_WORDS[await notify({ command })]))
  }
  program
    .command('leave')
    .description('let this machine’s calls finish, then stop its node')
    .option(
      '--timeout <seconds>',
      'after this long, calls that still run go to other nodes',
      flags.numberFrom(0, 'seconds'),
      DRAIN_SECONDS
    )
    .addHelpText('after', example('leave --timeout 600'))
    .action(async ({ timeout }: { timeout: number }) => {
      await notify({ command: 'leave', drainMs: timeout * 1000 }, timeout * 1000 + ANSWER_MS)
      console.log('This node has left. `burla-node join` brings it back.')
    })
}
