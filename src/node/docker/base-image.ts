import { readFileSync } from 'node:fs'
import type { Engine } from '../../machine/docker-engine.js'
import { systemLibrariesOfNode } from '../../machine/platform/libraries.js'
import { contentHash } from '../../protocol/hash.js'
import { eventsOf } from './image-fetcher.js'

const REPOSITORY = 'burla-node-base'
const SETTINGS = { 'etc/nsswitch.conf': 'hosts: files dns\n', 'etc/passwd': 'root:x:0:0:root:/tmp:\n' }

/** For jobs with no image of their own on a node that runs all in containers: just what Node needs. Returns its name. */
export async function ensureBaseImage(engine: Engine): Promise<string> {
  const files = systemLibrariesOfNode().map(path => [path.slice(1), readFileSync(path)] as const)
  const tag = contentHash(files.map(([path, content]) => path + contentHash(content)).join()).slice(0, 16)
  if (await engine.inspect(`${REPOSITORY}:${tag}`)) return `${REPOSITORY}:${tag}`
  const { default: tar } = await import('tar-stream')
  const archive = tar.pack()
  const folders = [...files, ...Object.entries(SETTINGS)].flatMap(([path]) =>
    [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index))
  )
  for (const name of new Set(folders)) archive.entry({ name, type: 'directory', mode: 0o755 })
  archive.entry({ name: 'tmp', type: 'directory', mode: 0o1777 })
  for (const [name, content] of [...files, ...Object.entries(SETTINGS)]) archive.entry({ name, mode: 0o755 }, content)
  archive.finalize()
  for await (const event of eventsOf(await engine.docker.importImage(archive, { repo: REPOSITORY, tag }))) void event
  return `${REPOSITORY}:${tag}`
}
