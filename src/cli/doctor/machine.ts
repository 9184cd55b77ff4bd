// What can be found out without the mesh.
import { hasNvidiaCard } from '../../machine/platform/hardware.js'
import { canMount } from '../../machine/platform/namespaces.js'
import { Gpus } from '../../node/resources/gpus.js'
import { describeGpus } from '../../scheduler/fit.js'
import { checkDocker } from './docker.js'
import { type Finding, finding } from './finding.js'
import { checkDisks, checkFolders } from './folders.js'
import { checkDaemon } from './node.js'
import { checkPriority } from './priority.js'
import { checkPython } from './python.js'
import { checkRoute } from './route.js'
import { checkWindows } from './windows.js'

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
  const asked = await Promise.all([
    checkDaemon(home),
    checkDocker(),
    checkGpus(),
    checkPython(),
    checkMounts(),
    checkWindows()
  ])
  return [...checkRoute(), ...checkDisks(home), ...checkFolders(home), ...checkPriority(), ...asked.flat()]
}
