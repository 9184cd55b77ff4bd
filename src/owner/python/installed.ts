// The listings of what a script has installed: its packages, their metadata, and its interpreter.
import { statSync } from 'node:fs'
import { randomBytes } from 'node:crypto'
import { basename, dirname, join, normalize, resolve } from 'node:path'
import { isAtOrUnder } from '../../base/paths.js'
import { yieldIfBusy } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import type { Cache } from '../../machine/home/cache.js'
import { StoredFile } from '../../machine/home/stored-file.js'
import { isOfSystem, libcOf } from '../../machine/platform/libraries.js'
import { encodeCbor } from '../../protocol/cbor.js'
import { contentHash } from '../../protocol/hash.js'
import { type Installation, LibraryFolder, Listing, mirrored } from '../../protocol/messages/environment.js'
import { VERSION } from '../../protocol/version.js'
import type { Tree } from '../../volumes/environments/offers.js'
import { type HeldSource, sourceOfBytes } from '../../volumes/files/chunks.js'
import { condaMetaOf, readCondaPackage } from './conda.js'
import { METADATA_NAME, recordOf } from './distributions.js'
import { entriesOf, Gathering, look, NATIVE_FILE } from './files.js'
import { linkedLibrariesOf } from './linked.js'
import { type PackageFolders, type Recipe, survey, Surveyed } from './survey.js'

/** In the standard library: other parts, Python's own tests, and what only a compiler wants. */
const NOT_OF_INTERPRETER = /^((site|dist)-packages|test|.*\.a)$/

/** As the script had it when it last installed or removed anything. */
export class Installed {
  /** Nodes compare their copies with this machine's once for each id. */
  readonly id = randomBytes(32).toString('hex')
  readonly index: HeldSource
  /** By the name of the listing. */
  readonly trees = new Map<string, Tree>()

  constructor(
    private readonly installation: Installation,
    private readonly folders: PackageFolders,
    private readonly surveyed: Surveyed,
    private readonly cache: Cache
  ) {
    this.index = sourceOfBytes(new Uint8Array(encodeCbor(surveyed.index)))
    for (const [key, recipe] of surveyed.recipes) this.#add(key, files => this.#gather(files, recipe))
    this.#add(Listing.metadata, files => this.#gatherMetadata(files))
    this.#add(Listing.interpreter, files => this.#gatherInterpreter(files))
    this.#add(Listing.libc, files => this.#gatherLibc(files))
  }

  #add(name: string, gather: (files: Gathering) => Promise<void>): void {
    const read: Tree['read'] = async () => {
      const files = new Gathering()
      await gather(files)
      return files.snapshot
    }
    this.trees.set(name, { id: `${this.installation.prefix}\0${name}`, read })
  }

  async #gather(files: Gathering, { trees, info, conda, needsLibraries }: Recipe): Promise<void> {
    for (const tree of trees) await files.addTree(tree)
    const walked = new Set([...trees, info ?? ''].map(tree => basename(tree)))
    const unwalked = info === undefined ? [] : recordOf(info).filter(path => !walked.has(path.split('/', 1)[0] ?? ''))
    const recorded = unwalked.filter(path => !path.endsWith('.pth')).map(path => resolve(dirname(info ?? ''), path))
    const ofConda = conda === undefined ? [] : (readCondaPackage(conda)?.files ?? [])
    const outsidePackages = ofConda.filter(path => !path.includes('site-packages/'))
    for (const path of [...recorded, ...outsidePackages.map(one => join(this.installation.basePrefix, one))]) {
      files.addFile(path)
      await yieldIfBusy()
    }
    if (needsLibraries) await this.#addLibraries(files, [])
  }

  async #gatherMetadata(files: Gathering): Promise<void> {
    for (const folder of [...this.folders.mixed, ...this.folders.installed]) {
      const isSite = this.installation.sites.includes(folder)
      const wanted = entriesOf(folder).filter(
        ({ name }) => METADATA_NAME.test(name) || (isSite && name.endsWith('.pth'))
      )
      for (const { name } of wanted) await files.addTree(join(folder, name))
    }
  }

  async #gatherInterpreter(files: Gathering): Promise<void> {
    const { executable, standard } = this.installation
    files.addFile(executable)
    if (this.surveyed.index.isConda) return
    const skips = (path: string, name: string): boolean =>
      NOT_OF_INTERPRETER.test(name) && (name !== 'test' || standard.includes(dirname(path)))
    for (const folder of standard) await files.addTree(folder, skips)
    await this.#addLibraries(files, [executable])
  }

  async #gatherLibc(files: Gathering): Promise<void> {
    for (const path of await libcOf(this.installation.executable))
      files.addFile(path, look(path), `${LibraryFolder.system}/${basename(path)}`)
  }

  /** Those in a folder of packages are found from the file that needs them, on a node too. */
  async #addLibraries(files: Gathering, programs: string[]): Promise<void> {
    const compiled = files.files.filter(({ path }) => NATIVE_FILE.test(path)).map(({ real }) => real)
    const listed = new Set(files.files.map(({ path }) => path))
    for (const spelt of await linkedLibrariesOf([...programs, ...compiled], this.cache)) {
      const path = normalize(spelt)
      const isOfPackage = this.folders.installed.some(folder => isAtOrUnder(folder, path))
      if (isOfPackage || listed.has(mirrored(path))) continue
      const isSystems = isOfSystem(path) && !basename(path).startsWith('libpython')
      files.addFile(path, look(spelt), `${LibraryFolder[isSystems ? 'system' : 'private']}/${basename(path)}`)
      if (!isSystems) files.addFile(path)
    }
  }
}

/** By what was surveyed. */
const latest = new Map<string, { stamp: string; installed: Promise<Installed> }>()

async function surveyUnlessKnown(
  installation: Installation,
  folders: PackageFolders,
  cache: Cache,
  stamp: string
): Promise<Installed> {
  const name = `survey-${stamp}`
  const note = new StoredFile(cache.pathOf(name), 1, Surveyed, 'Delete it.')
  const known = cache.touch(name) ? note.readIfIntact() : undefined
  const surveyed = known ?? (await survey(installation, folders))
  if (!known) note.writeIfPossible(surveyed)
  return new Installed(installation, folders, surveyed, cache)
}

/** Every installer adds or removes a name in one of these folders, which changes its time. */
export function installedFor(installation: Installation, folders: PackageFolders, cache: Cache): Promise<Installed> {
  const watched = [
    installation.executable,
    condaMetaOf(installation.basePrefix),
    ...folders.installed,
    ...folders.mixed
  ]
  const times = watched.map(path => statSync(path, { throwIfNoEntry: false })?.mtimeMs)
  const key = JSON.stringify([installation, folders])
  const stamp = contentHash(JSON.stringify([VERSION, key, times]))
  if (latest.get(key)?.stamp !== stamp) latest.delete(key)
  return getOrAdd(latest, key, () => ({ stamp, installed: surveyUnlessKnown(installation, folders, cache, stamp) }))
    .installed
}
