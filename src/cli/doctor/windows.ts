// What a machine's owner has to know of Windows, and of disks that ignore case.
import { spawn } from 'node:child_process'
import { USUALLY_FOLDS } from '../../machine/platform/disk-names.js'
import { taskkill, WORKER_SPAWN_OPTIONS } from '../../machine/platform/processes.js'
import { isWindows } from '../../machine/platform/system.js'
import { type Finding, finding } from './finding.js'

function checkNames(): Finding {
  const refused = isWindows ? ' It also refuses < > : " | ? *, names such as CON, and a dot or a space at the end.' : ''
  return finding(
    'names',
    'note',
    `This system’s usual disks take names that differ only by case for one.${refused} A job with such a file does not run here.`,
    'Rename the file that the error names.'
  )
}

async function checkTaskkill(): Promise<Finding> {
  const idler = spawn(process.execPath, ['-e', 'setTimeout(() => {}, 60000)'], {
    ...WORKER_SPAWN_OPTIONS,
    stdio: 'ignore'
  })
  const hasEnded = await taskkill(idler)
  idler.kill()
  if (hasEnded) return finding('processes', 'ok', 'A call that is stopped here takes its programs with it.')
  return finding(
    'processes',
    'warning',
    'taskkill /t does not work here. A call is still stopped with its programs, but what those have started may run on.',
    'Ask an administrator to allow taskkill.exe and the WMI service.'
  )
}

export async function checkWindows(): Promise<Finding[]> {
  if (!isWindows) return USUALLY_FOLDS ? [checkNames()] : []
  const memory = finding(
    'memory',
    'note',
    'funcRam limits a function here, but not the programs that it starts, nor commands.',
    'Lower --cpus if those need much memory.'
  )
  return [checkNames(), memory, await checkTaskkill()]
}
