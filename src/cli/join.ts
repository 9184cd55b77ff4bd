import type { Command } from 'commander'
import { Daemon, type DaemonEvent } from '../node/daemon/daemon.js'
import type { Settings } from '../node/daemon/settings.js'
import { DEFAULT_PORT, formatAddress } from '../protocol/addresses.js'
import { DEFAULT_CACHE_GB } from '../protocol/home/cache.js'
import { homeDir, Login } from '../protocol/home/home.js'
import * as flags from './flags.js'

const SETTING_OF_FLAG: Record<string, keyof Settings> = { name: 'name', cpus: 'cpus', ram: 'ramGb', host: 'host', port: 'port', peer: 'peers', cache: 'cacheGb' }

function inWords(event: DaemonEvent): string {
  switch (event.event) {
    case 'ready':
      return `${event.name} is ready at ${event.addresses.map(formatAddress).join(', ')}, with ${event.cpus} ${event.cpus === 1 ? 'CPU' : 'CPUs'} and ${event.ramGb} GB.`
    case 'mesh-created':
      return [
        '\nThis is a new mesh. On each other machine, run:\n',
        `  npx burla-node join ${event.token}\n`,
        'Anyone with that token can run code on every node. `burla-node invite` prints it again.\n'
      ].join('\n')
    case 'node-joined':
      return `${event.name} joined.`
    case 'node-left':
      return `${event.name} left.`
    case 'warning':
      return event.message
    case 'stopped':
      return 'Stopped.'
  }
}

function settingsFrom(options: Record<string, unknown>): Settings {
  const given = Object.entries(options).filter(([flag]) => flag in SETTING_OF_FLAG)
  return Object.fromEntries(given.map(([flag, value]) => [SETTING_OF_FLAG[flag]!, value === flags.AUTO ? undefined : value]))
}

async function join(token: string | undefined, options: { json?: boolean }): Promise<void> {
  const emit = (event: DaemonEvent): void => {
    const stream = event.event === 'warning' && !options.json ? process.stderr : process.stdout
    stream.write(`${options.json ? JSON.stringify(event) : inWords(event)}\n`)
  }
  // One peer's mishap deep inside libp2p must not cost everyone else their calls.
  process.on('unhandledRejection', reason => emit({ event: 'warning', message: `Unexpected error: ${reason instanceof Error ? reason.stack : String(reason)}` }))
  const daemon = new Daemon({ login: new Login(homeDir()), token, flags: settingsFrom(options), emit })
  const signalled = new Promise(resolve => ['SIGINT', 'SIGTERM'].forEach(signal => process.on(signal, resolve)))
  await daemon.start()
  await signalled
  await daemon.stop()
}

export function addJoin(program: Command): void {
  program
    .command('join')
    .description('run a node on this machine; with no token and no saved mesh, start a new mesh')
    .argument('[token]', 'from the first node, or from `burla-node invite`')
    .option('--name <name>', 'how this node is shown (default: the host name)', flags.orAuto(flags.name))
    .option('--cpus <count>', 'CPUs to offer (default: all)', flags.orAuto(flags.numberFrom(0.01, 'CPUs')))
    .option('--ram <gb>', 'GB of memory to offer (default: all)', flags.orAuto(flags.numberFrom(0.01, 'GB')))
    .option('--host <ip>', 'address to listen on (default: all)', flags.orAuto(flags.host))
    .option('--port <port>', `TCP port; 0 picks one (default: ${DEFAULT_PORT}, or any if that is taken)`, flags.orAuto(flags.port))
    .option('--peer <address>', 'a node to dial, as HOST[:PORT]; repeatable; `none` clears the list', flags.peers)
    .option('--cache <gb>', `GB of disk for code and packages (default: ${DEFAULT_CACHE_GB})`, flags.orAuto(flags.numberFrom(0, 'GB')))
    .option('--json', 'print events as JSON lines')
    .addHelpText('after', '\nFlags are remembered, so a restart needs none. The value `auto` returns one to its default.\n\nExample:\n  burla-node join burla1_… --cpus 6')
    .action(join)
}
