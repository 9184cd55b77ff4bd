// The two folders that a node works in.
import { tmpdir } from 'node:os'
import { isNoexec, whyUnwritable } from '../../machine/platform/folders.js'
import { freeDiskGb } from '../../machine/platform/system.js'
import { machineDir } from '../../node/settings.js'
import { diskFinding, type Finding, finding } from './finding.js'

interface Folder {
  dir: string
  variable: string
  /** What a job would run from there. */
  programs: string
}

function checkFolder({ dir, variable, programs }: Folder): Finding[] {
  const reason = whyUnwritable(dir)
  if (reason)
    return [finding('disk', 'problem', `${dir} cannot be written: ${reason}.`, `Set ${variable} to a folder of yours.`)]
  if (!isNoexec(dir)) return []
  const message = `${dir} is on a disk that is mounted noexec, so ${programs} cannot run.`
  return [finding('disk', 'warning', message, `Set ${variable} to a folder on another disk.`)]
}

export function checkFolders(home: string): Finding[] {
  return [
    {
      dir: machineDir(home),
      variable: 'BURLA_HOME',
      programs: 'addons, compiled Python packages and a job’s own programs'
    },
    { dir: tmpdir(), variable: 'TMPDIR', programs: 'programs that a call writes to its working or temporary folder' }
  ].flatMap(checkFolder)
}

export function checkDisks(home: string): Finding[] {
  return [home, tmpdir()].flatMap(dir => {
    const freeGb = freeDiskGb(dir)
    return freeGb === undefined ? [] : diskFinding(freeGb, `for ${dir}`)
  })
}
