import { chmodSync, lstatSync, readdirSync } from 'node:fs'
import { debugFor } from '../base/debug.js'

const debug = debugFor('worker')

const SLASH = Buffer.from('/')

/** Lets every user read and change a file, or a folder with all that is in it. Names are bytes, which need not be text. */
export function openUp(path: Buffer): void {
  try {
    const stats = lstatSync(path)
    if (!stats.isDirectory() && !stats.isFile()) return
    const isRunnable = stats.isDirectory() || (stats.mode & 0o100) !== 0
    if (stats.uid === process.getuid?.()) chmodSync(path, isRunnable ? 0o777 : 0o666)
    if (!stats.isDirectory()) return
    for (const name of readdirSync(path, 'buffer')) openUp(Buffer.concat([path, SLASH, name]))
  } catch (error) {
    // Another call may have removed it. Otherwise the daemon finds it closed, and says so.
    debug('cannot open up %s: %s', path, error)
  }
}
