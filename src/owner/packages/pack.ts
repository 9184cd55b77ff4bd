import { readdirSync, readFileSync, type Stats, statSync } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { createGzip } from 'node:zlib'
import * as v from 'valibot'
import type { Cache } from '../../machine/home/cache.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import { archiveEntry } from '../../protocol/code/archive.js'
import { contentHash } from '../../protocol/hash.js'
import { MIB } from '../../protocol/limits.js'
import { BlobRef } from '../../protocol/messages/lease.js'

const Packed = v.object({ archive: BlobRef, addon: v.picklist(['none', 'napi', 'abi']) })
export type Packed = v.InferOutput<typeof Packed>

interface Entry {
  /** From the package's folder, with `/` between its parts. */
  path: string
  stats: Stats
}

/** Sorted, so that the same files give the same archive on every machine. Nested packages travel on their own. */
function listFiles(root: string, folder = ''): Entry[] {
  const entries = readdirSync(join(root, folder), { withFileTypes: true }).sort((a, b) => (a.name < b.name ? -1 : 1))
  return entries.flatMap(entry => {
    const path = folder + entry.name
    if (path === 'node_modules' || path === '.git') return []
    if (entry.isDirectory()) return listFiles(root, `${path}/`)
    const stats = statSync(join(root, path), { throwIfNoEntry: false })
    return stats?.isFile() ? [{ path, stats }] : []
  })
}

/** An addon that keeps to Node-API loads in any version of Node; one that uses V8 directly, in one only. */
function addonKind(content: Buffer): Packed['addon'] {
  const usesV8 = content.includes('_ZN2v8') || content.includes('@v8@@')
  return content.includes('napi_') && !usesV8 ? 'napi' : 'abi'
}

async function pack(dir: string, files: Entry[], cache: Cache): Promise<Packed> {
  let addon: Packed['addon'] = 'none'
  function* chunks(): Generator<Uint8Array> {
    let parts: Uint8Array[] = []
    let bytes = 0
    for (const { path, stats } of files) {
      const content = readFileSync(join(dir, path))
      if (path.endsWith('.node') && addon !== 'abi') addon = addonKind(content)
      const isExecutable = (stats.mode & 0o100) !== 0
      parts.push(...archiveEntry(path, isExecutable, content))
      bytes += content.length
      if (bytes < MIB) continue
      yield Buffer.concat(parts)
      parts = []
      bytes = 0
    }
    yield Buffer.concat(parts)
  }
  const draft = await cache.draftBlob()
  try {
    await pipeline(chunks(), createGzip({ level: 1, chunkSize: MIB }), async (source: AsyncIterable<Buffer>) => {
      for await (const piece of source) await draft.write(piece)
    })
    return { archive: await draft.commit(), addon }
  } finally {
    await draft.discard()
  }
}

export const packFolder = (dir: string, cache: Cache): Promise<Packed> => packUnlessKnown(dir, listFiles(dir), cache)

/** Those that are not there are left out. */
export function packFiles(dir: string, paths: string[], cache: Cache): Promise<Packed> {
  const entries = paths.toSorted().map(path => ({ path, stats: statSync(join(dir, path), { throwIfNoEntry: false }) }))
  return packUnlessKnown(
    dir,
    entries.filter((entry): entry is Entry => entry.stats?.isFile() === true),
    cache
  )
}

/** Reads the files only if their sizes or times differ from when they were last packed. */
async function packUnlessKnown(dir: string, files: Entry[], cache: Cache): Promise<Packed> {
  const stamps = files.map(({ path, stats }) => [path, stats.size, stats.mtimeMs, stats.ctimeMs])
  const name = `packed-${contentHash(JSON.stringify([dir, stamps]))}`
  const note = new StoredFile(cache.pathOf(name), 1, Packed, 'Delete it.')
  const known = note.readIfIntact()
  if (known && cache.touch(known.archive.hash) && cache.touch(name)) return known
  const packed = await pack(dir, files, cache)
  note.writeIfPossible(packed)
  return packed
}
