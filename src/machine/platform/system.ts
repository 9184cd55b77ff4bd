// This folder holds all that differs between operating systems on a node. Linux is the one that is tested.
import { readFileSync, statfsSync } from 'node:fs'
import { hostname } from 'node:os'
import { dirname, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'

const debug = debugFor('machine')

export const isWindows = process.platform === 'win32'
export const isLinux = process.platform === 'linux'

export const NPM_COMMAND = isWindows ? { file: 'npm.cmd', shell: true } : { file: 'npm', shell: false }
/** On Windows, symlinks take an administrator, and junctions a local NTFS disk. */
export const HAS_SYMLINKS = !isWindows

/** A program that comes with Windows. By its name alone, one in the working directory would come first. */
export const windowsProgram = (name: string): string => join(process.env.SystemRoot ?? 'C:\\Windows', 'System32', name)

export function machineName(): string {
  return hostname().split('.')[0] || 'node'
}

/** For /proc and /sys, where a file may be absent or vanish at any moment. */
export function readOrEmpty(path: string): string {
  try {
    return isLinux ? readFileSync(path, 'latin1') : ''
  } catch (error) {
    const isAbsent = codeOf(error) === 'ENOENT' || codeOf(error) === 'ESRCH'
    if (!isAbsent) debug('cannot read %s: %s', path, error)
    return ''
  }
}

/** The number after `name` in a file of `name value` lines. */
export function fieldIn(text: string, name: string): number | undefined {
  const match = new RegExp(`^${name}:?\\s+(\\d+)`, 'm').exec(text)
  return match ? Number(match[1]) : undefined
}

/** Of the disk that the folder is on, or would be made on. */
export function freeDiskGb(dir: string): number | undefined {
  try {
    const { bavail, bsize } = statfsSync(dir)
    return (bavail * bsize) / 1e9
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') debug('cannot measure the disk of %s: %s', dir, error)
    return dirname(dir) === dir ? undefined : freeDiskGb(dirname(dir))
  }
}
