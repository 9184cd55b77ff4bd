// The images that a node makes of its own machine's files, with no network.
import { existsSync, readFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import type { Engine } from '../../machine/docker-engine.js'
import { libcOf, librariesOf, systemLibrariesOfNode } from '../../machine/platform/libraries.js'
import { contentHash } from '../../protocol/hash.js'
import { eventsOf } from './image-fetcher.js'

const SETTINGS = { 'etc/nsswitch.conf': 'hosts: files dns\n', 'etc/passwd': 'root:x:0:0:root:/tmp:\n' }

/** Returns its name. */
async function ensureImage(engine: Engine, repo: string, paths: string[]): Promise<string> {
  const files = [...new Set(paths)].map(path => [path.slice(1), readFileSync(path)] as const)
  const tag = contentHash(files.map(([path, content]) => path + contentHash(content)).join()).slice(0, 16)
  const name = `${repo}:${tag}`
  if (await engine.inspect(name)) return name
  const { default: tar } = await import('tar-stream')
  const archive = tar.pack()
  const folders = [...files, ...Object.entries(SETTINGS)].flatMap(([path]) =>
    [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index))
  )
  for (const folder of new Set(folders)) archive.entry({ name: folder, type: 'directory', mode: 0o755 })
  archive.entry({ name: 'tmp', type: 'directory', mode: 0o1777 })
  for (const [path, content] of [...files, ...Object.entries(SETTINGS)])
    archive.entry({ name: path, mode: 0o755 }, content)
  archive.finalize()
  // Podman 4 ignores a tag that is given by itself.
  for await (const event of eventsOf(await engine.docker.importImage(archive, { repo: name }))) void event
  return name
}

/** For jobs with no image of their own on a node that runs all in containers: just what Node needs. Returns its name. */
export function ensureBaseImage(engine: Engine): Promise<string> {
  return ensureImage(engine, 'burla-node-base', systemLibrariesOfNode())
}

/** Has this machine's `rm`. Node would not do, since a distribution's needs more files than its libraries. */
export async function ensureRemoverImage(engine: Engine): Promise<{ image: string; rm: string }> {
  const dirs = ['/bin', '/usr/bin', ...(process.env.PATH ?? '').split(delimiter)]
  const rm = dirs.map(dir => join('/', dir, 'rm')).find(path => existsSync(path))
  if (!rm) throw new Error('this machine has no rm command')
  const libraries = await Promise.all([libcOf(rm), librariesOf([rm])])
  return { image: await ensureImage(engine, 'burla-node-rm', [rm, ...libraries.flat()]), rm }
}
