// A disk that is mounted noexec fails programs and libraries with words that never name it.
import { tmpdir } from 'node:os'
import { homeDir } from '../../machine/home/place.js'
import { isNoexec } from '../../machine/platform/folders.js'

/** Those of the loader, of Node, of shells and Python, and our own. They come from other programs, and have no code. */
const SYMPTOMS = /failed to map segment|EACCES|Permission denied|is not executable/
const LOOKED_AT_BYTES = 16_384

/** A sentence on the likely cause of a failure on this node, if that is such a disk. */
export function noexecCause(failure: string | Uint8Array): string | undefined {
  const words = typeof failure === 'string' ? failure : Buffer.from(failure.subarray(0, LOOKED_AT_BYTES)).toString()
  if (!SYMPTOMS.test(words)) return undefined
  const folders = Object.entries({ BURLA_HOME: homeDir(), TMPDIR: tmpdir() }).filter(([, dir]) => isNoexec(dir))
  if (folders.length === 0) return undefined
  const places = folders.map(([, dir]) => dir).join(' and ')
  const variables = folders.map(([variable]) => variable).join(' and ')
  return `No program or library can run from ${places} there, which is mounted noexec. Set ${variables} there to a folder on another disk.`
}

export function withNoexecCause(reason: string): string {
  const cause = noexecCause(reason)
  return cause ? `${reason}. ${cause}` : reason
}
