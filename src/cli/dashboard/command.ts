import { once } from 'node:events'
import type { Command } from 'commander'
import { openInBrowser } from '../../machine/platform/desktop.js'
import { openPeer } from '../connect.js'
import * as flags from '../flags.js'
import { example } from '../help.js'
import { Watcher } from '../watch/watcher.js'
import { serveDashboard } from './server.js'

async function serve({ port, open }: { port: number; open: boolean }): Promise<void> {
  const dashboard = await serveDashboard(await Watcher.start(await openPeer()), port)
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
  console.log(dashboard.url)
  if (process.stdout.isTTY && !(open && openInBrowser(dashboard.ticketUrl))) {
    const listening = new URL(dashboard.url).port
    console.error(`From another machine, first run there: ssh -N -L ${listening}:127.0.0.1:${listening} THIS-MACHINE`)
  }
  if (process.stdout.isTTY) console.error('Ctrl-C stops the dashboard. Jobs go on.')
  await stopped
  dashboard.close()
}

export function addDashboard(program: Command): void {
  program
    .command('dashboard')
    .description('watch nodes and jobs in a browser')
    .option('--port <port>', 'on 127.0.0.1; 0 picks a free one', flags.port, 0)
    .option('--no-open', 'only print the address')
    .addHelpText('after', example('dashboard --port 8080 --no-open'))
    .action(serve)
}
