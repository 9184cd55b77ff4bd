import { mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { type Readable, Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { createGunzip } from 'node:zlib'
import * as v from 'valibot'
import { ProtocolError } from '../errors.js'
import { encodeFrames, FrameReader } from '../frames.js'
import { MIB } from '../limits.js'
import { bytes, message, validate } from '../messages/fields.js'

const MAX_FILE_BYTES = 1024 * MIB
const MAX_UNPACKED_BYTES = 8192 * MIB

/** Relative on every platform, with no way up. An archive holds no links either, so nothing can leave its folder. */
function staysInside(path: string): boolean {
  return (
    path.split('/').every(part => part !== '' && part !== '.' && part !== '..' && !/[\\\0]/.test(part)) &&
    !/^\w:/.test(path)
  )
}

const Entry = message('file', {
  path: v.pipe(v.string(), v.check(staysInside)),
  executable: v.boolean(),
  payload: v.optional(bytes)
})

/** An archive is a gzip of these frames, one message per file. */
export function archiveEntry(path: string, executable: boolean, payload: Uint8Array): Uint8Array[] {
  const entry: v.InferOutput<typeof Entry> = { type: 'file', path, executable, payload }
  return encodeFrames(entry).flat()
}

/** Returns the number of bytes written. `check` may throw at a path that the disk cannot hold. */
export async function unpackArchive(archive: Readable, dir: string, check?: (path: string) => void): Promise<number> {
  let written = 0
  const reader = new FrameReader(MAX_FILE_BYTES, received => {
    const { path, executable, payload = new Uint8Array(0) } = validate(Entry, received)
    // An empty file takes a block too.
    written += Math.max(payload.length, 4096)
    if (written > MAX_UNPACKED_BYTES) throw new ProtocolError('the archive is too large')
    check?.(path)
    mkdirSync(dirname(join(dir, path)), { recursive: true })
    writeFileSync(join(dir, path), payload, { mode: executable ? 0o755 : 0o644 })
  })
  mkdirSync(dir, { recursive: true })
  // If a function at the pipeline's end throws, later Nodes report only that it was aborted.
  const unpacking = new Writable({
    write(chunk: Buffer, _, done) {
      try {
        reader.push(chunk)
      } catch (error) {
        return done(error as Error)
      }
      done()
    }
  })
  await pipeline(archive, createGunzip({ chunkSize: 256 * 1024 }), unpacking)
  return written
}
