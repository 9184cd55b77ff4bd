import { hostname } from 'node:os'
import { contentHash } from '../../protocol/hash.js'
import type { ProjectOrder, ProjectSpec } from '../../protocol/messages/project.js'
import { KnownHashes } from './hashes.js'
import { Originals } from './originals.js'
import { select, type Selection } from './selection.js'
import { UNREAD } from './snapshot.js'

export interface Reading extends Selection {
  takenAtMs: number
}

export function specOf({ root, globs, shell }: ProjectOrder, home: string): ProjectSpec {
  const key = contentHash(JSON.stringify([hostname(), home, root, globs, shell !== undefined]))
  return { root, key, shell: shell && (shell.words ? 'named' : 'none') }
}

/** Takes snapshots of a script's folder, with the hashes that are known without reading. */
export class ProjectReader {
  readonly originals: Originals

  constructor(
    readonly order: ProjectOrder,
    readonly home: string
  ) {
    this.originals = new Originals(new KnownHashes(home, order.root))
  }

  async look(signal: AbortSignal): Promise<Reading> {
    const takenAtMs = Date.now()
    const selection = await select(this.order, signal)
    for (const { path, stats, file } of selection.snapshot.files.values())
      file.hash = this.originals.hashes.get(path, stats) ?? UNREAD
    return { ...selection, takenAtMs }
  }

  /** Gives the files that are `wanted` their hashes. One that cannot be read is taken out. */
  async read({ snapshot, omitted }: Reading, wanted: 'all' | 'eager', signal: AbortSignal): Promise<void> {
    const files = [...snapshot.files.values()].filter(one => wanted === 'all' || one.isEager)
    await this.originals.hash(files, signal)
    for (const { path, file } of files) {
      if (file.hash !== UNREAD) continue
      snapshot.files.delete(path)
      omitted.set(path, 'unreadable')
    }
    this.originals.hashes.save()
  }
}
