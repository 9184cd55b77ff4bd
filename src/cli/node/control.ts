import type { Command } from 'commander'
import { debugFor } from '../../base/debug.js'
import { showStatus } from '../../client/terminal.js'
import { homeDir } from '../../machine/home/home.js'
import { askDaemon, type ControlRequest, type DaemonInfo } from '../../node/daemon/control.js'
import { ConfigurationError } from '../../protocol/errors.js'
import type { NodeAvailability } from '../../protocol/messages/membership.js'
import { oneLine } from '../colour.js'
import * as flags from '../flags.js'
import { example } from '../help.js'

const debug = debugFor('cli')

/** Under the 90 s after which systemd stops asking. */
export const DRAIN_SECONDS = 60
const ANSWER_MS = 10_000
/** After its time is up, a node still has to say farewell and to stop. */
export const LEAVE_MS = 30_000
const POLL_MS = 200

export const STATE_IN_WORDS: Record<NodeAvailability, string> = {
  working: 'Taking work.',
  paused: 'Paused: calls that were running here go to other nodes. `burla-node resume` ends the pause.',
  'off-hours': 'Not taking work outside the given --hours.',
  'in-use': 'Not taking work while someone is using this machine.',
  leaving: 'Leaving once the running calls have finished, and what this node keeps is handed over.'
}

async function ask(request: ControlRequest, timeoutMs = ANSWER_MS): Promise<DaemonInfo> {
  const daemon = await askDaemon(homeDir(), request, timeoutMs)
  if (!daemon) throw new ConfigurationError(`No node is running on this machine with BURLA_HOME=${homeDir()}.`)
  return daemon
}

async function leave({ timeout, forGood = false }: { timeout: number; forGood?: boolean }): Promise<void> {
  let progress: string | undefined
  const hide = showStatus(() => progress ?? 'Waiting for the running calls.')
  const follow = async (): Promise<void> => {
    const info = await askDaemon(homeDir(), { command: 'info' })
    const isFirst = progress === undefined && info?.progress !== undefined
    progress = info?.progress ?? progress
    // Where there is no status line, the next word would come only after many seconds.
    if (isFirst && !process.stderr.isTTY) console.error(progress)
  }
  const poll = setInterval(() => void follow().catch(debug.swallow('cannot follow the node as it leaves')), POLL_MS)
  const drainMs = timeout * 1000
  const { handedOver, unfinished = [] } = await ask(
    { command: 'leave', drainMs, isForGood: forGood },
    drainMs + LEAVE_MS
  ).finally(() => {
    clearInterval(poll)
    hide()
  })
  if (handedOver) console.log(handedOver)
  for (const sentence of unfinished) console.log(oneLine(sentence))
  console.log(`This node has left${forGood ? ' for good' : ''}. \`burla-node join\` brings it back.`)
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
      .action(async () => console.log(STATE_IN_WORDS[(await ask({ command })).state]))
  }
  program
    .command('leave')
    .description('let this machine’s calls finish, hand over its files and jobs, then stop its node')
    .option(
      '--timeout <seconds>',
      'after this long, calls that still run go to other nodes, and handing over stops',
      flags.numberFrom(0, 'seconds'),
      DRAIN_SECONDS
    )
    .option('--for-good', 'also remove this node from the members that others wait for')
    .addHelpText('after', example('leave --timeout 600'))
    .action(leave)
}
