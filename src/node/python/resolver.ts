// Gets the client's versions of packages from an index, where the client's own files are for another platform.
import { writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { basename, join, relative } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { distributionsIn, plainName } from '../../owner/python/distributions.js'
import { Gathering } from '../../owner/python/files.js'
import { platformTag } from '../../protocol/code/platform.js'
import { contentHash } from '../../protocol/hash.js'
import type { EnvironmentPart } from '../../protocol/messages/environment.js'
import type { Snapshot } from '../../volumes/project/snapshot.js'
import { type Installations, installs } from './installations.js'
import { install } from './installer.js'
import type { Parts } from './parts.js'

const debug = debugFor('node')

export interface ResolverParts {
  python: { command: string; version: string }
  parts: Parts
  installations: Installations
  signal: AbortSignal
}

const nameOf = (pin: string): string => plainName(pin.split('==', 1)[0] ?? '')

export class Resolver {
  /** By name: the client's parts that an index has. */
  readonly #pinned: Map<string, EnvironmentPart>
  readonly #pins: string[]
  /** The names of those that have come with others. */
  readonly #present = new Set<string>()

  constructor(private readonly given: ResolverParts) {
    const { parts } = given.parts.index
    this.#pinned = new Map(parts.toReversed().flatMap(part => (part.pin ? [[nameOf(part.pin), part]] : [])))
    this.#pins = [...this.#pinned.values()].flatMap(part => part.pin ?? []).sort()
  }

  /** The files of these requirements, with their dependencies. Undefined if an earlier answer had them. */
  resolve(wanted: string[]): Promise<Snapshot | undefined> {
    const { python, installations } = this.given
    const key = contentHash(JSON.stringify([wanted, this.#pins, python.version, platformTag()]))
    return installs.run(async () => {
      if (wanted.every(line => this.#present.has(nameOf(line)))) return undefined
      const snapshot =
        (await installations.find(key)) ?? (await installations.make(key, dir => this.#install(wanted, dir)))
      for (const path of snapshot.files.keys()) {
        const [, name] = /^([^/-]+)-[^/]*\.dist-info\/METADATA$/.exec(path) ?? []
        if (name) this.#present.add(plainName(name))
      }
      return snapshot
    })
  }

  async #install(wanted: string[], dir: string): Promise<Gathering> {
    const { python, signal } = this.given
    const constraints = `${dir}.constraints`
    const installing = { python: python.command, wanted, dir }
    try {
      writeFileSync(constraints, this.#pins.join('\n'))
      await install({ ...installing, flags: ['--constraint', constraints] }, signal).catch(async (error: unknown) => {
        signal.throwIfAborted()
        // Many environments that work do not meet their own packages' requirements.
        debug("cannot install %s beside the client's versions: %s", wanted.join(', '), error)
        await rm(dir, { recursive: true, force: true })
        await install({ ...installing, flags: [] }, signal)
      })
      return this.#filesIn(dir)
    } finally {
      await rm(constraints, { force: true })
    }
  }

  /** A dependency that the client has too is left out, unless it is the client's version and no copy would do. */
  #filesIn(dir: string): Gathering {
    const { parts } = this.given
    const files = new Gathering()
    for (const { name, version, recorded, entries } of distributionsIn(dir)) {
      const own = this.#pinned.get(name)
      const isClients = own?.pin === `${name}==${version.replace(/\+.*/, '')}` && !parts.isCopied(own)
      const clientHasIt = own !== undefined || parts.index.parts.some(part => part.title === name)
      if (clientHasIt && !isClients) continue
      // pip records a script where it would be in an environment, and then moves it.
      const paths = recorded.map(path => (path.startsWith('../') ? `bin/${basename(path)}` : path))
      for (const path of paths) files.addFile(join(dir, path), undefined, relative(dir, join(dir, path)))
      debug('the installer has given %s %s, with %s', name, version, entries.join(', '))
    }
    return files
  }
}
