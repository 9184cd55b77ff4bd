import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { draftName } from '../../volumes/files/copy-in.js'
import { removeEntry, replaceEntry } from '../../volumes/files/stand-ins.js'
import { fileTimeOf, setFileTime } from '../../volumes/files/times.js'
import { lookAt, looksOf } from './stand-ins.js'

/**
 * Replaces a read-only link, which other workers share, by a file of this worker's own. A stand-in makes way too,
 * for a write that needs none of its content.
 */
export function unshare(path: string, keepsContent: boolean): void {
  // A new file is shared with nobody.
  const stats = lookAt(path)
  if (looksOf(path, stats) && !keepsContent) return removeEntry(path)
  if (!stats?.isFile()) return
  // A copy onto a file also sets its mode, which a container may not do to another user's.
  const replacesForeign = !keepsContent && stats.uid !== (process.getuid?.() ?? stats.uid)
  if ((stats.mode & 0o222) !== 0 && !replacesForeign) return
  const draft = join(dirname(path), draftName())
  if (keepsContent) fs.copyFileSync(path, draft, fs.constants.COPYFILE_FICLONE)
  else fs.writeFileSync(draft, '')
  fs.chmodSync(draft, (stats.mode & 0o777) | 0o666)
  // With its time, a file that is only opened for writing does not count as written.
  if (keepsContent) setFileTime(draft, fileTimeOf(stats))
  replaceEntry(draft, path)
}
