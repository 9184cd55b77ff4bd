import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { forEachLimit } from '../../base/async.js'
import type { Cache } from '../../machine/home/cache.js'
import { messageOf } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import type { BlobRef, Manifest, Package, Platform } from '../../protocol/messages/lease.js'
import { FETCHES_AT_ONCE } from './blob-fetcher.js'
import { folderBytes, samePlatform, unpackBlob } from './folders.js'

/** Long enough for a large wheel over a slow line. */
const INSTALL_MS = 30 * 60_000

/** With this machine's own settings for pip, such as a mirror. */
async function pipInstall(python: string, packages: Package[], dir: string, signal: AbortSignal): Promise<void> {
  const wanted = packages.map(({ name, version }) => `${name}==${version}`)
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(BURLA_|PIP_(USER|REQUIRE_VIRTUALENV)$)/.test(name))
  )
  const flags = [
    '--no-deps',
    '--no-input',
    '--no-compile',
    '--quiet',
    '--disable-pip-version-check',
    '--retries',
    '1',
    '--target',
    dir
  ]
  try {
    await promisify(execFile)(python, ['-m', 'pip', 'install', ...flags, ...wanted], {
      cwd: dir,
      env,
      signal,
      timeout: INSTALL_MS,
      maxBuffer: Infinity
    })
  } catch (error) {
    const output = ((error as { stderr?: string }).stderr || messageOf(error)).trim()
    const said = output.slice(output.lastIndexOf('\n') + 1).slice(0, 500)
    throw new Error(`the client's copy of ${wanted.join(', ')} does not work here, and pip failed: ${said}`, {
      cause: error
    })
  }
}

/** One Python job's packages on this node: the client's own files where those work here, and pip's where not. */
export class Environment {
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
      if (python && others.length > 0) await pipInstall(python, others, draft, signal)
      await forEachLimit(packages.filter(copyWorks), FETCHES_AT_ONCE, one =>
        unpackBlob(this.cache, one.archive, draft, fetch)
      )
      return folderBytes(draft)
    })
  }
}
