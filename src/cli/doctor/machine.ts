// What can be found out without the mesh.
import { accessSync, constants, existsSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { Engine } from '../../machine/docker-engine.js'
import { hasDefaultRoute, hasNvidiaCard } from '../../machine/platform/hardware.js'
import { canMount } from '../../machine/platform/namespaces.js'
import { freeDiskGb } from '../../machine/platform/system.js'
import { askDaemon } from '../../node/daemon/control.js'
import { EventLog } from '../../node/daemon/event-log.js'
import { Gpus } from '../../node/resources/gpus.js'
import { Interpreters } from '../../node/resources/interpreters.js'
import { nodeFile } from '../../node/settings.js'
import { networkCards } from '../../protocol/addresses.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import { describeGpus } from '../../scheduler/fit.js'
import { STATE_IN_WORDS } from '../node/control.js'
import { installedService } from '../service/installation.js'
import { diskFinding, type Finding, finding } from './finding.js'

const debug = debugFor('cli')

function checkDisks(home: string): Finding[] {
  const findings = [home, tmpdir()].flatMap(dir => {
    const freeGb = freeDiskGb(dir)
    return freeGb === undefined ? [] : diskFinding(freeGb, `for ${dir}`)
  })
  let existing = home
  while (!existsSync(existing)) existing = dirname(existing)
  try {
    accessSync(existing, constants.W_OK)
    return findings
  } catch (error) {
    debug('cannot write to %s: %s', existing, error)
    return [
      ...findings,
      finding('disk', 'problem', `${existing} cannot be written.`, 'Set BURLA_HOME to a folder of yours.')
    ]
  }
}

function checkRoute(): Finding[] {
  const cards = networkCards('0.0.0.0')
  if (hasDefaultRoute() === false)
    return [
      finding(
        'route',
        'warning',
        'This machine has no default route, so it finds no node by multicast, and none finds it.',
        'Tokens and --peer work without one. To have discovery too: sudo ip route add 224.0.0.0/4 dev INTERFACE'
      )
    ]
  return cards.length > 0
    ? [finding('route', 'ok', `This machine is at ${cards.map(card => card.ip).join(', ')}.`)]
    : []
}

async function checkDaemon(home: string): Promise<Finding[]> {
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
  } catch (error) {
    findings.push(finding('node', 'problem', messageOf(error)))
  }
  return findings
}

async function checkDocker(): Promise<Finding> {
  try {
    await Engine.connect()
    return finding('docker', 'ok', 'Docker works here.')
  } catch (error) {
    const isDenied = error instanceof Error && codeOf(error.cause) === 'EACCES'
    const remedy = isDenied
      ? 'Join the docker group (sudo usermod -aG docker $USER) and log in again, or use rootless Docker.'
      : 'Install or start Docker, or set DOCKER_HOST to its socket.'
    return finding('docker', 'note', `Jobs with an image cannot run here: ${messageOf(error)}.`, remedy)
  }
}

async function checkGpus(): Promise<Finding> {
  const gpus = new Gpus(undefined)
  await gpus.refresh()
  const { list, problem } = gpus
  const hiddenBy = process.env.CUDA_VISIBLE_DEVICES
  if (list.length > 0) return finding('gpu', 'ok', `This machine has ${describeGpus(list)}.`)
  if (problem)
    return finding(
      'gpu',
      'warning',
      `nvidia-smi fails: ${problem}`,
      'Reboot if the driver was upgraded; otherwise reinstall it.'
    )
  if (hiddenBy !== undefined)
    return finding(
      'gpu',
      'note',
      `CUDA_VISIBLE_DEVICES=${hiddenBy} leaves no GPU here.`,
      'Unset it before `burla-node join`.'
    )
  return hasNvidiaCard()
    ? finding(
        'gpu',
        'warning',
        'This machine has an NVIDIA card, and nvidia-smi shows none.',
        'Install NVIDIA’s driver, and put nvidia-smi on the PATH.'
      )
    : finding(
        'gpu',
        'note',
        'Jobs with funcGpu cannot run here: nvidia-smi is absent, or shows no GPU.',
        'If there is a card, install NVIDIA’s driver.'
      )
}

async function checkPython(): Promise<Finding> {
  const pythons = new Interpreters(true)
  await pythons.refresh()
  const { versions, borrows } = pythons
  if (versions.length > 0) return finding('python', 'ok', `This machine has Python ${versions.join(', ')}.`)
  if (borrows) return finding('python', 'ok', `This machine has no Python, and borrows that of scripts on ${borrows}.`)
  return finding(
    'python',
    'note',
    'Python jobs cannot run here: there is no Python 3.9 or later, or BURLA_PYTHON is none.',
    'Install the version that your scripts use, or name it in BURLA_PYTHON.'
  )
}

async function checkMounts(): Promise<Finding> {
  if (await canMount()) return finding('mounts', 'ok', 'Workers here can have a job’s files at their absolute paths.')
  return finding(
    'mounts',
    'note',
    'Addons and programs that calls start here find a job’s files by relative paths only.',
    'On Linux, install bubblewrap, and allow it to make user namespaces.'
  )
}

export async function checkMachine(home: string): Promise<Finding[]> {
  const asked = await Promise.all([checkDaemon(home), checkDocker(), checkGpus(), checkPython(), checkMounts()])
  return [...checkRoute(), ...checkDisks(home), ...asked.flat()]
}
