import { forEachLimit } from '../../base/async.js'
import type { Cache } from '../../machine/home/cache.js'
import { contentHash } from '../../protocol/hash.js'
import type { BlobRef, Manifest, Package, Platform } from '../../protocol/messages/lease.js'
import { FETCHES_AT_ONCE } from '../packages/blob-fetcher.js'
import { folderBytes, samePlatform, unpackBlob } from '../packages/folders.js'
import { install } from './installer.js'

/** The packages of a queue that the last release has stored, with an archive for each. */
export class PackedDistributions {
  readonly name: string

  /** `python` is undefined in a container, where what cannot be copied has to be in the image. */
  constructor(
    private readonly manifest: Manifest,
    private readonly cache: Cache,
    private readonly where: { version: string; platform: Platform; python: string | undefined }
  ) {
    const { version, platform, python } = where
    this.name = `python-${contentHash(JSON.stringify([manifest, version, platform, python === undefined]))}`
  }

  packageDirs(root = this.cache.pathOf(this.name)): string[] {
    return [root]
  }

  async build(fetch: (blob: BlobRef) => Promise<void>, signal: AbortSignal): Promise<void> {
    const { packages, platform } = this.manifest
    const { python } = this.where
    const copyWorks = ({ needs }: Package): boolean =>
      needs === 'nothing' || (needs !== 'installer' && samePlatform(platform, this.where.platform))
    const others = packages.filter(one => !copyWorks(one))
    const unlisted = python && others.find(one => one.needs === 'abi')
    if (unlisted)
      throw new Error(
        `the client's ${unlisted.name} is built for ${platform.os}-${platform.arch}, and is from no index`
      )
    await this.cache.addFolder(this.name, async draft => {
      // First, since pip leaves a folder alone that is there already, and packages may share one.
      const wanted = others.map(({ name, version }) => `${name}==${version}`)
      if (python && others.length > 0) await install({ python, wanted, dir: draft, flags: ['--no-deps'] }, signal)
      await forEachLimit(packages.filter(copyWorks), FETCHES_AT_ONCE, one =>
        unpackBlob(this.cache, one.archive, draft, fetch)
      )
      return folderBytes(draft)
    })
  }
}
