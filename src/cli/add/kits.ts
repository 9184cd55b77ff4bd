// What `add` copies to a machine: this program, and this Node.
import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join, sep } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { createGzip } from 'node:zlib'
import { pack } from 'tar-stream'
import { filesOfNode } from '../../machine/platform/libraries.js'
import { platformTag } from '../../protocol/code/platform.js'
import { VERSION } from '../../protocol/version.js'

export const PROGRAM_PREFIX = 'program-'
export const NODE_PREFIX = 'node-'

/** A folder of files. Each is packed once, however many machines want it. */
export class Kit {
  #packed: Promise<Buffer> | undefined

  /** `files` gives the file of this machine for each name in the folder. Invariant: equal names mean equal content. */
  constructor(
    readonly name: string,
    private readonly files: Map<string, string>
  ) {}

  /** As tar and gzip, which every POSIX machine has. */
  packed(): Promise<Buffer> {
    this.#packed ??= this.#pack()
    return this.#packed
  }

  #pack(): Promise<Buffer> {
    const tar = pack()
    // Whatever the modes are here, no other user there may be able to change the program.
    for (const [name, path] of this.files) tar.entry({ name, mode: 0o755 }, readFileSync(path))
    tar.finalize()
    return buffer(tar.pipe(createGzip({ level: 1, chunkSize: 1 << 20 })))
  }
}

export function programKit(): Kit {
  const dist = import.meta.dirname
  const names = readdirSync(dist, { recursive: true, encoding: 'utf8' })
    .filter(name => !name.includes('__pycache__') && statSync(join(dist, name)).isFile())
    .sort()
  const hash = createHash('sha256')
  for (const name of names) hash.update(name).update(readFileSync(join(dist, name)))
  const files = new Map(names.map(name => [`dist/${name.replaceAll(sep, '/')}`, join(dist, name)]))
  return new Kit(`${PROGRAM_PREFIX}${VERSION}-${hash.digest('hex').slice(0, 12)}`, files)
}

export function nodeKit(): Kit {
  const build = statSync(process.execPath).size
  return new Kit(`${NODE_PREFIX}${process.versions.node}-${platformTag()}-${build}`, filesOfNode())
}
