// Reading, replacing and syncing files, for every log and store that must outlast a power cut.
import { chmodSync, closeSync, fsync, lstatSync, openSync, readSync, renameSync, rmSync, statSync } from 'node:fs'
import { promisify } from 'node:util'
import { debugFor } from '../base/debug.js'
import { codeOf } from '../protocol/errors.js'
import { isWindows } from './platform/system.js'

const debug = debugFor('machine')

/** What Windows answers while some program, such as a virus scanner, has a file open. */
const IN_USE = ['EPERM', 'EACCES', 'EBUSY']
const PAUSES_MS = [5, 10, 20, 50, 100, 200, 400]
const SWAP_FROM_MS = 20

/** Windows syncs only what is open for writing, which a read-only file has to allow for a moment. */
function openToSyncOnWindows(path: string): number {
  const { mode } = statSync(path)
  if (mode & 0o200) return openSync(path, 'r+')
  chmodSync(path, mode | 0o200)
  try {
    return openSync(path, 'r+')
  } finally {
    chmodSync(path, mode)
  }
}

export async function syncFile(path: string, flags = 'r+'): Promise<void> {
  const descriptor = isWindows ? openToSyncOnWindows(path) : openSync(path, flags)
  await promisify(fsync)(descriptor).finally(() => closeSync(descriptor))
}

/** Makes the names in it outlast a power cut. Windows cannot open a folder. */
export async function syncFolder(dir: string): Promise<void> {
  if (!isWindows) await syncFile(dir, 'r')
}

/** Windows replaces no file that is open or read-only, but mostly lets it be renamed. */
function swapIn(draft: string, path: string): void {
  const aside = `${draft}.replaced`
  renameSync(path, aside)
  try {
    renameSync(draft, path)
  } catch (error) {
    renameSync(aside, path)
    throw error
  }
  try {
    rmSync(aside)
  } catch (error) {
    debug('cannot remove %s: %s', aside, error)
  }
}

/** Gives a file or a folder its name, in place of any file that has it. That is one step, unless Windows keeps refusing. */
export function replaceFile(draft: string, path: string): void {
  for (const pauseMs of isWindows ? PAUSES_MS : []) {
    try {
      const hasWaited = pauseMs >= SWAP_FROM_MS
      const isFileInWay = hasWaited && lstatSync(path, { throwIfNoEntry: false })?.isFile()
      return isFileInWay ? swapIn(draft, path) : renameSync(draft, path)
    } catch (error) {
      if (!IN_USE.includes(codeOf(error) ?? '')) throw error
      debug('cannot move %s to %s yet: %s', draft, path, error)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pauseMs)
    }
  }
  renameSync(draft, path)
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
