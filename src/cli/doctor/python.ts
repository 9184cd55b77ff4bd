import { isWindows } from '../../machine/platform/system.js'
import { Interpreters } from '../../node/resources/interpreters.js'
import { type Finding, finding } from './finding.js'

function describeOffer({ versions, borrows }: Interpreters): Finding {
  if (versions.length > 0) return finding('python', 'ok', `This machine has Python ${versions.join(', ')}.`)
  if (borrows) return finding('python', 'ok', `This machine has no Python, and borrows that of scripts on ${borrows}.`)
  if (isWindows)
    return finding(
      'python',
      'note',
      'Python jobs cannot run here: Python workers do not work on Windows.',
      'To offer this machine for them, run a node in WSL.'
    )
  return finding(
    'python',
    'note',
    'Python jobs cannot run here: there is no Python 3.9 or later, or BURLA_PYTHON is none.',
    'Install the version that your scripts use, or name it in BURLA_PYTHON.'
  )
}

export async function checkPython(): Promise<Finding[]> {
  const pythons = new Interpreters(true)
  await pythons.refresh()
  const broken = pythons.broken.map(({ command, why }) =>
    finding('python', 'note', `${command} is not offered, since it cannot run: ${why}`, 'Reinstall it, or remove it.')
  )
  return [describeOffer(pythons), ...broken]
}
