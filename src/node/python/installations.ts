// Keeps what this node's own installer has made in the store, so that it is installed once.
import { openSync, readFileSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { Mutex } from '../../base/async.js'
import type { Gathering } from '../../owner/python/files.js'
import type { Content } from '../../protocol/messages/volume.js'
import { filesWithContent, type Keeping } from '../../volumes/environments/keeping.js'
import type { EnvironmentSource } from '../../volumes/environments/source.js'
import type { ProjectCache } from '../../volumes/project/cache.js'
import { Snapshot } from '../../volumes/project/snapshot.js'

/** Two at once would fetch their common dependencies twice. */
export const installs = new Mutex()

export class Installations {
  /** `source` holds the content for as long as its job runs. */
  constructor(
    private readonly source: EnvironmentSource,
    private readonly cache: ProjectCache,
    private readonly keeping: Keeping
  ) {}

  /** Undefined unless all of it is still in the store. */
  async find(key: string): Promise<Snapshot | undefined> {
    const { source, cache } = this
    const listing = this.keeping.installedAs(key)
    if (!listing) return undefined
    source.pin([listing.hash])
    if ((await cache.lacking([{ file: listing }])).length > 0) return undefined
    const snapshot = Snapshot.decode('/', readFileSync(cache.store.pathOf(listing.hash)))
    const files = filesWithContent(snapshot)
    source.pin(files.map(({ file }) => file.hash))
    return (await cache.lacking(files)).length === 0 ? snapshot : undefined
  }

  /** `install` gets a folder that is not there yet, and returns the files in it to keep. */
  async make(key: string, install: (dir: string) => Promise<Gathering>): Promise<Snapshot> {
    const { store } = this.cache
    const dir = store.draftPath()
    const listingFile = `${dir}.listing`
    try {
      const { files, snapshot } = await install(dir)
      for (const { real, file } of files) file.hash = (await this.#store(real, file.bytes)).hash
      const encoded = snapshot.encode()
      writeFileSync(listingFile, encoded)
      const listing = await this.#store(listingFile, encoded.length)
      await store.settle([listing.hash])
      this.keeping.noteInstalled(key, listing)
      return snapshot
    } finally {
      for (const path of [dir, listingFile]) await rm(path, { recursive: true, force: true })
    }
  }

  async #store(path: string, bytes: number): Promise<Content> {
    const { source, cache } = this
    const content = await cache.quota.makeRoom(bytes, () => cache.store.takeIn(openSync(path, 'r'), bytes))
    source.pin([content.hash])
    cache.adopt(content.hash)
    return content
  }
}
