import { existsSync, mkdirSync, symlinkSync } from 'node:fs'
import { cp, rm } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { forEachLimit } from '../../base/async.js'
import { present } from '../../base/invariant.js'
import type { Cache } from '../../machine/home/cache.js'
import { UnfitNameError } from '../../machine/platform/disk-names.js'
import { HAS_SYMLINKS } from '../../machine/platform/system.js'
import { thisPlatform } from '../../protocol/code/platform.js'
import { messageOf, ProtocolError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import type { BlobRef, Manifest, Package, Platform } from '../../protocol/messages/lease.js'
import { FETCHES_AT_ONCE } from './blob-fetcher.js'
import { samePlatform, unpackBlob } from './folders.js'
import { nest } from './nesting.js'
import { npmInstall } from './npm-install.js'

const describePlatform = ({ os, arch, libc, abi }: Platform): string =>
  `${os}-${arch}${os === 'linux' ? `-${libc}` : ''} with Node ABI ${abi}`

/** A manifest with an index that is out of range is refused first. */
const ofPackage = <T>(list: T[], index: number): T => present(list[index], 'an index names a listed package')

/**
 * One job's packages on this node. Each gets a `node_modules` of its own, with links to exactly the dependencies
 * that it has on the client, so that two versions of one package can be in use side by side. Windows has no links for that,
 * and gets them nested.
 */
export class PackageTree {
  readonly name: string
  /** By package: its folders in the tree. */
  readonly #places: string[][]

  constructor(
    private readonly manifest: Manifest,
    private readonly cache: Cache,
    /** Where the packages will be loaded, which may be in a container. */
    private readonly platform = thisPlatform(),
    /** npm runs a package's scripts on this machine, outside any container. */
    private readonly mayRunNpm = true
  ) {
    this.name = `packages-${contentHash(JSON.stringify([manifest, this.platform]))}`
    this.#places = this.#layOut()
  }

  packageDirs(root = this.cache.pathOf(this.name)): string[] {
    return this.#places.map(([first = '']) => join(root, first))
  }

  async build(fetch: (blob: BlobRef) => Promise<void>, signal: AbortSignal): Promise<void> {
    const { packages } = this.manifest
    await this.cache.addFolder(this.name, async draft => {
      const dirsOf = (index: number): string[] => ofPackage(this.#places, index).map(place => join(draft, place))
      const sizes: number[] = []
      // It throws only when all have stopped writing, so a failure can remove the folder.
      await forEachLimit(packages.entries(), FETCHES_AT_ONCE, async ([index, one]) => {
        for (const dir of this.#copyWorks(one) ? dirsOf(index) : []) sizes.push(await this.#unpack(one, dir, fetch))
      })
      for (const [index, one] of packages.entries()) {
        if (this.#copyWorks(one) || one.variant) continue
        const project = join(draft, HAS_SYMLINKS ? String(index) : 'installing')
        sizes.push(await this.#install(one, project, signal))
        if (HAS_SYMLINKS) continue
        for (const dir of dirsOf(index)) await cp(join(project, 'node_modules', one.name), dir, { recursive: true })
        await rm(project, { recursive: true })
      }
      if (HAS_SYMLINKS) this.#link(draft)
      return sizes.reduce((sum, bytes) => sum + bytes, 0)
    })
  }

  #layOut(): string[][] {
    const { packages } = this.manifest
    if (packages.some(one => one.dependencies.some(index => index >= packages.length)))
      throw new ProtocolError('a package depends on one that is not listed')
    if (HAS_SYMLINKS) return packages.map(({ name }, index) => [`${index}/node_modules/${name}`])
    // What npm installs brings its own dependencies.
    return nest(packages.map(one => (this.#copyWorks(one) ? one : { ...one, dependencies: [] })))
  }

  async #unpack(one: Package, dir: string, fetch: (blob: BlobRef) => Promise<void>): Promise<number> {
    try {
      return await unpackBlob(this.cache, one.archive, dir, fetch)
    } catch (error) {
      if (!(error instanceof UnfitNameError)) throw error
      throw new Error(`in the package ${one.name} ${one.version}, ${error.message}`, { cause: error })
    }
  }

  #loadsHere({ needs }: Package): boolean {
    const theirs = this.manifest.platform
    const ours = this.platform
    return needs === 'nothing' || (samePlatform(theirs, ours) && (needs === 'platform' || theirs.abi === ours.abi))
  }

  #copyWorks(one: Package): boolean {
    const variants = one.dependencies
      .map(index => ofPackage(this.manifest.packages, index))
      .filter(dependency => dependency.variant)
    return this.#loadsHere(one) && variants.every(variant => this.#loadsHere(variant))
  }

  async #install(one: Package, dir: string, signal: AbortSignal): Promise<number> {
    try {
      if (!this.mayRunNpm) throw new Error('it runs no npm under --runtime docker')
      if (describePlatform(this.platform) !== describePlatform(thisPlatform()))
        throw new Error('its own npm builds only for its own platform. Use an image with the same Node and C library')
      return await npmInstall(one, this.manifest.packages, dir, signal)
    } catch (error) {
      const builds = `built for ${describePlatform(this.manifest.platform)}, this node is ${describePlatform(this.platform)}`
      throw new Error(`the client's ${one.name} ${one.version} is ${builds}, and ${messageOf(error)}`, { cause: error })
    }
  }

  #link(draft: string): void {
    const { packages } = this.manifest
    const dirs = this.packageDirs(draft)
    const linked = new Set<string>()
    const link = (from: string, index: number): void => {
      const path = join(from, 'node_modules', ofPackage(packages, index).name)
      const dir = ofPackage(dirs, index)
      if (existsSync(path) || !existsSync(dir) || linked.has(path)) return
      linked.add(path)
      mkdirSync(dirname(path), { recursive: true })
      symlinkSync(relative(dirname(path), dir), path)
    }
    for (const [index, one] of packages.entries()) {
      for (const dependency of one.dependencies) link(join(draft, String(index)), dependency)
      // For packages that use one which they do not declare.
      link(draft, index)
    }
  }
}
