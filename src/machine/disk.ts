// Reading and syncing files, for every log and store that must outlast a power cut.
import { closeSync, fsync, openSync, readSync } from 'node:fs'
import { promisify } from 'node:util'
import { isWindows } from './platform/system.js'

export async function syncFile(path: string, flags = 'r+'): Promise<void> {
  const descriptor = openSync(path, flags)
  await promisify(fsync)(descriptor).finally(() => closeSync(descriptor))
}

/** Makes the names in it outlast a power cut. Windows cannot open a folder. */
export async function syncFolder(dir: string): Promise<void> {
  if (!isWindows) await syncFile(dir, 'r')
}

/** The `length` bytes at `position`, or fewer where the file ends before them. */
export function readAt(descriptor: number, position: number, length: number): Buffer {
  const buffer = Buffer.allocUnsafe(length)
  let filled = 0
  while (filled < length) {
    const bytes = readSync(descriptor, buffer, filled, length - filled, position + filled)
    if (bytes === 0) break
    filled += bytes
  }
  return buffer.subarray(0, filled)
}
