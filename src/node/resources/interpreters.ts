import { delimiter } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { describePython, installedPythons, type Python } from '../../machine/platform/pythons.js'
import { isWindows } from '../../machine/platform/system.js'
import { platformTag } from '../../protocol/code/platform.js'

const debug = debugFor('node')

const LEAST_MINOR = 9

const minorOf = (version: string): number => Number(version.split('.')[1])

export interface OwnPython extends Python {
  /** As it was found, which may be in a virtual environment. */
  command: string
}

/** The Pythons that a node offers: those in `BURLA_PYTHON`, or else all that it can find. */
export class Interpreters {
  #found: [version: string, command: string][] = []
  readonly #probed = new Map<string, Promise<Python | undefined>>()

  /** A node that runs all in containers offers none of its own. */
  constructor(private readonly mayRun: boolean) {}

  get versions(): string[] {
    return [...new Set(this.#found.map(([version]) => version))].sort((a, b) => minorOf(a) - minorOf(b))
  }

  /** The platform whose clients' interpreters it runs, unless it takes no Python jobs. */
  get borrows(): string | undefined {
    const takesJobs = this.mayRun && !isWindows && process.env.BURLA_PYTHON !== 'none'
    return takesJobs ? platformTag() : undefined
  }

  /** Those that are found by name are not run until a job needs one. */
  async refresh(): Promise<void> {
    if (!this.mayRun) return
    const { BURLA_PYTHON: chosen, BURLA_OWN_PYTHON: own = '' } = process.env
    const named = (chosen || own).split(delimiter).filter(command => command && command !== 'none')
    const ask = async (command: string): Promise<[string, string]> => [
      (await this.#probe(command))?.version ?? '3.0',
      command
    ]
    const found = [...(await Promise.all(named.map(ask))), ...(chosen ? [] : installedPythons())]
    this.#found = found.filter(([version]) => minorOf(version) >= LEAST_MINOR)
  }

  /** Undefined if it has none of that version that runs. */
  async find(version: string): Promise<OwnPython | undefined> {
    for (const [named, command] of this.#found) {
      const python = named === version ? await this.#probe(command) : undefined
      if (python?.version === version) return { ...python, command }
    }
    return undefined
  }

  async #probe(command: string): Promise<Python | undefined> {
    if (!this.#probed.has(command))
      this.#probed.set(command, describePython(command).catch(debug.swallow('cannot run %s', command)))
    const python = await this.#probed.get(command)
    if (!python) this.#probed.delete(command)
    return python
  }
}
