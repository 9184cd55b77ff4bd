import { delimiter } from 'node:path'
import { installedPythons, versionOfPython } from '../../machine/platform/pythons.js'

const LEAST_MINOR = 9

const minorOf = (version: string): number => Number(version.split('.')[1])

/** The Pythons that a node offers: those in `BURLA_PYTHON`, or else all that it can find. */
export class Interpreters {
  #found: [version: string, command: string][] = []
  readonly #probed = new Map<string, Promise<string | undefined>>()

  /** A node that runs all in containers offers none of its own. */
  constructor(private readonly mayRun: boolean) {}

  get versions(): string[] {
    return [...new Set(this.#found.map(([version]) => version))].sort((a, b) => minorOf(a) - minorOf(b))
  }

  /** Those that are found by name are not run until a job needs one. */
  async refresh(): Promise<void> {
    if (!this.mayRun) return
    const { BURLA_PYTHON: chosen, BURLA_OWN_PYTHON: own = '' } = process.env
    const named = (chosen || own).split(delimiter).filter(command => command && command !== 'none')
    const ask = async (command: string): Promise<[string, string]> => [(await this.#probe(command)) ?? '3.0', command]
    const found = [...(await Promise.all(named.map(ask))), ...(chosen ? [] : installedPythons())]
    this.#found = found.filter(([version]) => minorOf(version) >= LEAST_MINOR)
  }

  async commandFor(version: string): Promise<string> {
    for (const [named, command] of this.#found)
      if (named === version && (await this.#probe(command)) === version) return command
    throw new Error(`it has no Python ${version} that runs`)
  }

  async #probe(command: string): Promise<string | undefined> {
    if (!this.#probed.has(command)) this.#probed.set(command, versionOfPython(command))
    const version = await this.#probed.get(command)
    if (!version) this.#probed.delete(command)
    return version
  }
}
