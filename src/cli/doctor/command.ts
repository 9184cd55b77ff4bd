import { runInThisContext } from 'node:vm'
import type { Command } from 'commander'
import { counted } from '../../base/format.js'
import type * as Burla from '../../index.js'
import { homeDir, Login, mdnsAllowed } from '../../machine/home/home.js'
import { openDialingMesh } from '../../owner/owner-peer.js'
import { messageOf } from '../../protocol/errors.js'
import { meshIdOf } from '../../protocol/token.js'
import { type Colour, oneLine, paint } from '../colour.js'
import { withGivenPeers } from '../connect.js'
import { example, exitWith } from '../help.js'
import { libraryFor } from '../user-module.js'
import { type Finding, finding, type Level } from './finding.js'
import { checkMachine } from './machine.js'
import { checkMesh } from './mesh.js'

const TRIAL_SECONDS = 20
const COLOURS: Record<Level, Colour> = { ok: 'green', note: 'dim', warning: 'yellow', problem: 'red' }

async function tryJob(): Promise<Finding> {
  const signal = AbortSignal.timeout(TRIAL_SECONDS * 1000)
  const doctor = runInThisContext('(function doctor() { return process.env.BURLA_NODE_NAME })') as () => string
  let waiting = 'for a node'
  try {
    const [node] = await libraryFor<typeof Burla>().remoteParallelMap(doctor, [0], {
      ...{ funcCpu: 0.01, spinner: false, signal },
      onProgress: progress => void (waiting = progress.waiting ?? waiting)
    })
    return finding('job', 'ok', `A trial job ran on ${node}.`)
  } catch (error) {
    return signal.aborted
      ? finding(
          'job',
          'warning',
          `A trial job was still waiting ${waiting} after ${TRIAL_SECONDS} s.`,
          '`burla-node status --watch` shows what keeps the nodes busy.'
        )
      : finding('job', 'problem', `A trial job failed: ${messageOf(error)}`)
  }
}

async function checkMembership(login: Login): Promise<Finding[]> {
  try {
    const invite = login.current()
    if (!invite)
      return [
        finding(
          'mesh',
          'warning',
          'This machine is in no mesh, so scripts run on it alone.',
          'Start one with `burla-node join`, or use one with `burla-node login TOKEN`.'
        )
      ]
    const overrides = (login.savedMeshId() ?? meshIdOf(invite.key)) !== meshIdOf(invite.key)
    const { mesh, mdns } = await openDialingMesh(withGivenPeers(invite), mdnsAllowed(), login.home)
    const findings = await checkMesh(mesh, mdns)
    const canWork = [...mesh.nodes.values()].some(node => node.state === 'working')
    return [
      ...(overrides
        ? [
            finding(
              'key',
              'warning',
              'BURLA_API_KEY is of another mesh than the saved login, and wins.',
              'Unset it to use the saved one.'
            )
          ]
        : []),
      ...findings,
      ...(mdnsAllowed()
        ? []
        : [finding('multicast', 'note', 'BURLA_MDNS turns multicast off here, so only known addresses are used.')]),
      ...(canWork ? [await tryJob()] : [])
    ]
  } catch (error) {
    return [finding('mesh', 'problem', messageOf(error))]
  }
}

function inWords({ level, message, remedy }: Finding): string {
  return `${paint(COLOURS[level], level.padEnd(8))} ${oneLine(message)}${remedy ? `\n${' '.repeat(9)}${oneLine(remedy)}` : ''}`
}

async function doctor({ json }: { json?: boolean }): Promise<void> {
  const home = homeDir()
  const machine = checkMachine(home)
  const findings: Finding[] = []
  for (const [title, checking] of [
    ['This machine', machine],
    ['The mesh', checkMembership(new Login(home))]
  ] as const) {
    const found = await checking
    findings.push(...found)
    if (!json) console.log(`${paint('bold', title)}\n${found.map(inWords).join('\n')}\n`)
  }
  const [problems = 0, warnings = 0] = ['problem', 'warning'].map(
    level => findings.filter(one => one.level === level).length
  )
  if (json) console.log(JSON.stringify({ ok: problems === 0, findings }))
  else
    console.log(
      problems + warnings > 0 ? `${counted(problems, 'problem')}, ${counted(warnings, 'warning')}.` : 'All is well.'
    )
  if (problems > 0) throw exitWith(1)
}

export function addDoctor(program: Command): void {
  program
    .command('doctor')
    .description('find what keeps the mesh from forming or a job from running, and say the remedy')
    .option('--json', 'print one JSON object')
    .addHelpText('after', `\nThe exit code is 1 if it finds a problem.\n${example('doctor')}`)
    .action(doctor)
}
