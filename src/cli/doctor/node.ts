// The node of this machine, and its service.
import { existsSync } from 'node:fs'
import { askDaemon } from '../../node/daemon/control.js'
import { EventLog } from '../../node/daemon/event-log.js'
import { nodeFile } from '../../node/settings.js'
import { messageOf } from '../../protocol/errors.js'
import { STATE_IN_WORDS } from '../node/control.js'
import { installedService } from '../service/installation.js'
import { type Finding, finding } from './finding.js'
import { checkHome } from './home.js'
import { checkSharing } from './sharing.js'

export async function checkDaemon(home: string): Promise<Finding[]> {
  const service = installedService(home)
  const broken = service?.needs.find(path => !existsSync(path))
  const findings = broken
    ? [
        finding(
          'service',
          'problem',
          `The service needs ${broken}, which is gone.`,
          'Run `burla-node service install` again.'
        )
      ]
    : []
  try {
    nodeFile(home).read()
    const daemon = await askDaemon(home, { command: 'info' })
    const last = new EventLog(home).read().at(-1)
    if (daemon)
      findings.push(
        finding('node', daemon.state === 'working' ? 'ok' : 'note', `A node runs here. ${STATE_IN_WORDS[daemon.state]}`)
      )
    else if (last?.event === 'failed')
      findings.push(finding('node', service ? 'problem' : 'warning', `The node here failed to start: ${last.message}`))
    else if (service)
      findings.push(
        finding(
          'node',
          'warning',
          'The service is installed, and its node is not running.',
          `Run: ${service.startCommand}`
        )
      )
    else findings.push(finding('node', 'note', 'No node runs here.', 'To offer this machine, run `burla-node join`.'))
    findings.push(...(await checkHome(home)), ...(await checkSharing()))
  } catch (error) {
    findings.push(finding('node', 'problem', messageOf(error)))
  }
  return findings
}
