import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { draftName } from '../../volumes/files/copy-in.js'
import { fileTimeOf, setFileTime } from '../../volumes/files/times.js'
import { looksOf } from './stand-ins.js'

const debug = debugFor('worker')

/**
 * Replaces a read-only link, which other workers share, by a file of this worker's own. A stand-in makes way too,
 * for a write that needs none of its content.
 */
export function unshare(path: string, keepsContent: boolean): void {
  let stats: fs.Stats
  try {
    stats = fs.lstatSync(path)
  } catch (error) {
    // A new file is shared with nobody. After any other error, the write itself fails too.
    if (codeOf(error) !== 'ENOENT') debug('cannot look at %s before it is written: %s', path, error)
    return
  }
  if (looksOf(path, stats) && !keepsContent) return fs.unlinkSync(path)
  if (!stats.isFile() || (stats.mode & 0o222) !== 0) return
  const draft = join(dirname(path), draftName())
  if (keepsContent) fs.copyFileSync(path, draft, fs.constants.COPYFILE_FICLONE)
  else fs.writeFileSync(draft, '')
  fs.chmodSync(draft, (stats.mode & 0o777) | 0o666)
  // With its time, a file that is only opened for writing does not count as written.
  if (keepsContent) setFileTime(draft, fileTimeOf(stats))
  fs.renameSync(draft, path)
}
