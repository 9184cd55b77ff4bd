import type { DaemonEvent } from '../../node/daemon/daemon.js'
import { formatAddress } from '../../protocol/addresses.js'
import { describeGpus } from '../../scheduler/fit.js'
import { STATE_IN_WORDS } from './control.js'

export function inWords(event: DaemonEvent): string {
  switch (event.event) {
    case 'ready': {
      const { name, addresses, cpus, ramGb, gpus, runtimes } = event
      const offer = [
        `${cpus} ${cpus === 1 ? 'CPU' : 'CPUs'}`,
        `${ramGb} GB`,
        describeGpus(gpus),
        runtimes.includes('docker') ? 'Docker' : ''
      ]
      const listed = new Intl.ListFormat('en-GB').format(offer.filter(Boolean))
      return `${name} is ready at ${addresses.map(formatAddress).join(', ')}, with ${listed}.`
    }
    case 'mesh-created':
      return [
        '\nThis is a new mesh. `burla-node add HOST…` sets other machines up over ssh. Or install it on each, and run:\n',
        // Never through npx, which would fetch a stranger's package where ours is not installed, and give it the token.
        `  burla-node join ${event.token}\n`,
        'In a project that has the package, the command is in node_modules/.bin.',
        'Anyone with that token can run code on every node. `burla-node invite` prints it again.\n'
      ].join('\n')
    case 'node-joined':
      return `${event.name} joined.`
    case 'node-left':
      return `${event.name} left.`
    case 'state':
      return STATE_IN_WORDS[event.state]
    case 'grow':
      return `A job wants more machines: ${event.action}.`
    case 'http':
      return `Deployments are served at ${event.url}. \`burla-node http-token\` prints the token for them.`
    case 'metrics':
      return `Metrics are served at ${event.url}.`
    case 'renamed':
    case 'handing-over':
    case 'warning':
    case 'failed':
      return event.message
    case 'stopped':
      return 'Stopped.'
  }
}
