// What the folders of packages have in common, whichever language they are for.
import { createReadStream, readdirSync, rmSync, statSync } from 'node:fs'
import { chmod, readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import type { Cache } from '../../machine/home/cache.js'
import { DiskNames } from '../../machine/platform/disk-names.js'
import { unpackArchive } from '../../protocol/code/archive.js'
import { codeOf } from '../../protocol/errors.js'
import type { BlobRef, Platform } from '../../protocol/messages/lease.js'

const debug = debugFor('node')

export const samePlatform = (a: Platform, b: Platform): boolean =>
  a.os === b.os && a.arch === b.arch && a.libc === b.libc

export function folderBytes(dir: string): number {
  const files = readdirSync(dir, { recursive: true, withFileTypes: true }).filter(entry => entry.isFile())
  return files.reduce((sum, file) => sum + statSync(join(file.parentPath, file.name)).size, 0)
}

/** Returns the bytes written. */
export async function unpackBlob(
  cache: Cache,
  archive: BlobRef,
  dir: string,
  fetch: (blob: BlobRef) => Promise<void>
): Promise<number> {
  const names = new DiskNames()
  const unpack = async (): Promise<number> => {
    await fetch(archive)
    return unpackArchive(createReadStream(cache.pathOf(archive.hash)), dir, path => names.check(dir, path))
  }
  return unpack().catch((error: unknown) => {
    if (!codeOf(error)?.startsWith('Z_')) throw error
    // It matched its hash when it came, so the disk has damaged it since.
    debug('the archive %s is damaged, and is fetched again: %s', archive.hash, error)
    rmSync(cache.pathOf(archive.hash), { force: true })
    return unpack()
  })
}

/** For a container, whose user is not the daemon's. The cache's own folder keeps others on this machine out. */
export async function openToAll(root: string): Promise<void> {
  if ((await stat(root)).mode & 0o001) return
  const entries = await readdir(root, { recursive: true, withFileTypes: true })
  const paths = entries.filter(entry => !entry.isSymbolicLink()).map(entry => join(entry.parentPath, entry.name))
  for (const path of [...paths, root]) await chmod(path, (await stat(path)).mode & 0o100 ? 0o755 : 0o644)
}
