// One job's view of its script's environment on this node. It gets each part when a process first asks for it.
import { randomBytes } from 'node:crypto'
import { posix } from 'node:path'
import { forEachLimit } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import { ProtocolError } from '../../protocol/errors.js'
import {
  type EnvironmentAsk,
  type EnvironmentPart,
  type EnvironmentSpec,
  Listing,
  OWN_PREFIX
} from '../../protocol/messages/environment.js'
import { filesWithContent } from '../../volumes/environments/keeping.js'
import type { Layout, Placed } from '../../volumes/environments/layouts.js'
import type { EnvironmentSource } from '../../volumes/environments/source.js'
import type { ProjectFile, Snapshot } from '../../volumes/project/snapshot.js'
import { Folder, type Mode, type Parts, placeOf } from './parts.js'
import type { FetchProgress } from './progress.js'
import type { Resolver } from './resolver.js'

const debug = debugFor('node')

const PARTS_AT_ONCE = 4

/** `copy` is from the layout's folder. A file without one has not been fetched. */
type OwnFile = [path: string, bytes: number, modifiedMs: number, isExecutable: boolean, copy: string | null]

export interface EnvironmentParts {
  spec: EnvironmentSpec
  mode: Mode
  parts: Parts
  layout: Layout
  source: EnvironmentSource
  progress: FetchProgress
  /** Given on another platform than the client's, outside containers. */
  resolver: Resolver | undefined
  signal: AbortSignal
}

function placed(files: Iterable<ProjectFile>, where: (one: ProjectFile) => string | undefined): Placed {
  const all: Placed = new Map()
  for (const one of files) {
    const place = where(one)
    if (place !== undefined) all.set(place, one.file)
  }
  return all
}

export class JobEnvironment {
  /** By the name of a listing. Each is done once for the job. */
  readonly #copying = new Map<string, Promise<void>>()
  readonly #resolving = new Map<string, Promise<void>>()
  readonly #own = new Map<string, Promise<object>>()
  /** Where the user's own files are, by their hashes. */
  readonly #ownFolder = `${Folder.own}/${randomBytes(8).toString('hex')}`

  constructor(private readonly given: EnvironmentParts) {
    given.signal.addEventListener('abort', () => void this.#removeOwn())
  }

  /** Rejects if this node cannot run the job after all. */
  async answer(ask: EnvironmentAsk): Promise<object> {
    const { parts } = this.given
    if (ask.op === 'own') return getOrAdd(this.#own, ask.path, () => this.#bringOwn(ask.path))
    if (ask.op === 'import') return this.#bring(parts.ofModule(ask.name)).then(() => ({}))
    const program = parts.programs.get(ask.name)
    if (!program) throw new ProtocolError(`no package has the program ${ask.name}`)
    await this.#bring([program.part])
    return {
      path: parts.isCopied(program.part) ? `${Folder.files}/${program.path}` : `${Folder.resolved}/bin/${ask.name}`
    }
  }

  /** Without it, no package's entry points or version could be found. */
  bringMetadata(): Promise<void> {
    return this.#copyAll([Listing.metadata], 'the list of packages')
  }

  bringInterpreter(): Promise<void> {
    const { parts, mode } = this.given
    const keys = parts.withNeeded([Listing.interpreter]).map(part => part.key)
    return this.#copyAll(mode.borrowsLibc ? [...keys, Listing.libc] : keys, 'Python')
  }

  async #bring(wanted: EnvironmentPart[]): Promise<void> {
    const { parts, resolver } = this.given
    const keys = parts.withNeeded(wanted.map(part => part.key)).map(part => part.key)
    await this.#copyAll(keys, wanted[0]?.title ?? '')
    // In a container, what cannot be copied has to be in the image.
    for (const part of resolver ? wanted : []) await getOrAdd(this.#resolving, part.key, () => this.#resolve(part))
  }

  async #copyAll(names: string[], title: string): Promise<void> {
    const { layout, spec, progress } = this.given
    const lacking = names.filter(name => !layout.isChecked(name, spec.survey))
    if (lacking.length === 0) return
    const copy = (name: string): Promise<void> => getOrAdd(this.#copying, name, () => this.#copy(name))
    await progress.during(title, 'mesh', () => forEachLimit(lacking, PARTS_AT_ONCE, copy))
  }

  async #copy(name: string): Promise<void> {
    const { source, layout, spec, mode, progress } = this.given
    // The script and this node each look at their own files meanwhile.
    const [listing, laid] = await Promise.all([source.listingOf(name), layout.intactListingOf(name)])
    const content = present(listing, 'a script lists each part of its index')
    if (content.hash === laid) return layout.confirm(name, spec.survey)
    const snapshot = source.snapshotOf(content)
    const isWanted = ({ path }: ProjectFile): boolean => placeOf(path, mode) !== undefined
    await source.supply(content, filesWithContent(snapshot).filter(isWanted), progress)
    for (const folder of snapshot.folders) layout.makeFolder(`${Folder.files}/${folder}`)
    const files = placed(snapshot.files.values(), ({ path }) => placeOf(path, mode))
    await layout.lay(name, files, spec.survey, content.hash)
  }

  async #resolve(part: EnvironmentPart): Promise<void> {
    const { parts } = this.given
    if (parts.isCopied(part)) {
      // Most are for yet another platform. If one is needed and lacking, its own import says so.
      const installing = part.elsewhere.length > 0 ? this.#install(part, part.elsewhere) : undefined
      return installing?.catch(debug.swallow('%s goes without what it requires on some platforms', part.title))
    }
    if (part.pin) return this.#install(part, [part.pin])
    throw new Error(`the client's ${part.title} is built for ${parts.index.platform}, and is from no public index`)
  }

  async #install({ key, title }: EnvironmentPart, wanted: string[]): Promise<void> {
    const { layout, spec, progress } = this.given
    const resolver = present(this.given.resolver, 'only a node that has a resolver installs')
    const name = `${Folder.resolved}:${key}`
    if (layout.isChecked(name, spec.survey)) return
    const snapshot = await progress.during(title, 'registry', () => resolver.resolve(wanted))
    if (!snapshot) return
    const files = placed(snapshot.files.values(), ({ path }) => `${Folder.resolved}/${path}`)
    await layout.lay(name, files, spec.survey)
  }

  #bringOwn(path: string): Promise<object> {
    const { source, progress } = this.given
    return progress.during('the data of a module', 'mesh', async () => {
      const listed = await source.list(OWN_PREFIX + path)
      if (!listed) return { files: [], folders: [] }
      await source.supply(listed.content, filesWithContent(listed.snapshot), progress)
      return this.#layOwn(path, listed.snapshot)
    })
  }

  async #layOwn(asked: string, { files, folders }: Snapshot): Promise<object> {
    const copyOf = ({ path, isEager, file }: ProjectFile): string | undefined =>
      isEager ? `${this.#ownFolder}/${file.hash}/${posix.basename(path)}` : undefined
    await this.given.layout.lay(`${this.#ownFolder}/${asked}`, placed(files.values(), copyOf), '')
    const listed = [...files.values()].map((one): OwnFile => {
      const { bytes, modifiedMs, executable = false } = one.file
      return [one.path, bytes, modifiedMs, executable, copyOf(one) ?? null]
    })
    return { files: listed, folders: [...folders] }
  }

  async #removeOwn(): Promise<void> {
    const { layout } = this.given
    if (this.#own.size === 0) return
    await Promise.allSettled(this.#own.values())
    for (const path of this.#own.keys()) layout.remove(`${this.#ownFolder}/${path}`)
    await layout.removeFolder(this.#ownFolder).catch(debug.swallow('cannot remove %s', this.#ownFolder))
  }
}
