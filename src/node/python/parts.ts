// Which parts of a client's environment an import needs here, and where their files go in a layout.
import { posix } from 'node:path'
import { getOrAdd } from '../../base/collections.js'
import { hasSystemLibrary } from '../../machine/platform/libraries.js'
import { type EnvironmentIndex, type EnvironmentPart, LibraryFolder } from '../../protocol/messages/environment.js'

/** The folders of a layout. spec/environment.md says what each holds. */
export const Folder = {
  files: 'files',
  libraries: 'lib',
  libc: 'libc',
  resolved: 'resolved',
  own: 'own',
  venv: 'venv',
  boot: 'boot'
} as const

/** The one dependency of our Python package. */
const NEEDED_BY_WORKER = 'cloudpickle'

/** How a node runs one environment. */
export interface Mode {
  isSamePlatform: boolean
  inContainer: boolean
  /** The node's C library is older than the client's, so the interpreter runs on that. */
  borrowsLibc: boolean
  /** The function has packages of its own, so of the client's it gets only what a worker itself needs. */
  hasOwnPackages: boolean
}

/** Undefined for a library that this machine has itself. */
export function placeOf(path: string, { borrowsLibc, inContainer }: Mode): string | undefined {
  const [folder, name] = [posix.dirname(path), posix.basename(path)]
  if (folder === LibraryFolder.private) return `${Folder.libraries}/${name}`
  if (folder !== LibraryFolder.system) return `${Folder.files}/${path}`
  if (borrowsLibc) return `${Folder.libc}/${name}`
  return inContainer || hasSystemLibrary(name) ? undefined : `${Folder.libraries}/${name}`
}

export class Parts {
  readonly #byKey: Map<string, EnvironmentPart>
  readonly #byModule = new Map<string, EnvironmentPart[]>()
  /** By name. The first on the client's path counts. */
  readonly programs = new Map<string, { part: EnvironmentPart; path: string }>()

  constructor(
    readonly index: EnvironmentIndex,
    private readonly mode: Mode
  ) {
    this.#byKey = new Map(index.parts.map(part => [part.key, part]))
    const offered = mode.hasOwnPackages
      ? index.parts.filter(part => part.modules.includes(NEEDED_BY_WORKER))
      : index.parts
    for (const part of offered) {
      for (const module of part.modules) getOrAdd(this.#byModule, module, () => []).push(part)
      const canRun = this.isCopied(part) || (!mode.inContainer && part.pin !== undefined)
      for (const [name, path] of canRun ? part.programs : []) getOrAdd(this.programs, name, () => ({ part, path }))
    }
  }

  get modules(): string[] {
    return [...this.#byModule.keys()]
  }

  ofModule(name: string): EnvironmentPart[] {
    return this.#byModule.get(name) ?? []
  }

  /** Whether the client's own files work here. */
  isCopied({ nature }: EnvironmentPart): boolean {
    const { isSamePlatform, inContainer } = this.mode
    return nature === 'pure' || (isSamePlatform && !(inContainer && nature === 'linked'))
  }

  /** They and all that they need, as far as that is copied. */
  withNeeded(keys: string[]): EnvironmentPart[] {
    const reached = new Set(keys)
    const parts: EnvironmentPart[] = []
    for (const key of reached) {
      const part = this.#byKey.get(key)
      if (!part || !this.isCopied(part)) continue
      parts.push(part)
      for (const needed of part.needs) reached.add(needed)
    }
    return parts
  }
}
