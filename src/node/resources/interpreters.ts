import { realpathSync, statSync } from 'node:fs'
import { delimiter, dirname } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { ANSWER_MS, describePython, installedPythons, type Python } from '../../machine/platform/pythons.js'
import { isWindows } from '../../machine/platform/system.js'
import { platformTag } from '../../protocol/code/platform.js'
import { messageOf } from '../../protocol/errors.js'

const debug = debugFor('node')

const LEAST_MINOR = 9
/** One that nobody has asked for must not hold up the node. If it answers later, the next refresh has it. */
const UNNAMED_MS = 5000

const minorOf = (version: string): number => Number(version.split('.')[1])

export interface OwnPython extends Python {
  /** As it was found, which may be in a virtual environment. */
  command: string
}

/** A Python that is found, and cannot be used. */
export interface BrokenPython {
  command: string
  why: string
}

/** Tells a program from the one that an upgrade puts in its place. Several paths may lead to one. */
function identityOf(command: string): string {
  try {
    const { dev, ino, ctimeMs } = statSync(command)
    // A virtual environment's Python is a link to another, and yet has settings of its own.
    return `${realpathSync(dirname(command))} ${dev} ${ino} ${ctimeMs}`
  } catch (error) {
    debug('%s is left to the PATH: %s', command, error)
    return command
  }
}

/** The Pythons that a node offers: those in `BURLA_PYTHON`, or else all that it can find. Each has been seen to run. */
export class Interpreters {
  /** At the last refresh. */
  broken: BrokenPython[] = []
  /** One of each version. */
  #found: OwnPython[] = []
  /** By identity. One that fails is left out, and so is tried again. */
  readonly #probed = new Map<string, Promise<Python>>()
  readonly #takesJobs: boolean

  /** A node that runs all in containers offers none of its own. Python's worker needs POSIX. */
  constructor(mayRun: boolean) {
    this.#takesJobs = mayRun && !isWindows && process.env.BURLA_PYTHON !== 'none'
  }

  get versions(): string[] {
    return this.#found.map(python => python.version).sort((a, b) => minorOf(a) - minorOf(b))
  }

  /** The platform whose clients' interpreters it runs, unless it takes no Python jobs. */
  get borrows(): string | undefined {
    return this.#takesJobs ? platformTag() : undefined
  }

  /** Runs the first that it finds of each version, and the next only if that fails. With `only`, other versions stay as they are. */
  async refresh(only?: string): Promise<void> {
    if (!this.#takesJobs) return
    const { BURLA_PYTHON: chosen, BURLA_OWN_PYTHON: own = '' } = process.env
    const broken: BrokenPython[] = []
    const firstThatRuns = async (commands: string[], patienceMs: number): Promise<OwnPython[]> => {
      for (const command of commands) {
        try {
          const python = await Promise.race([this.#probe(command), sleep(patienceMs, undefined, { ref: false })])
          if (python) return [{ ...python, command }]
          broken.push({ command, why: `it has not answered within ${patienceMs / 1000} s` })
        } catch (error) {
          debug('cannot run %s: %s', command, error)
          broken.push({ command, why: messageOf(error) })
        }
      }
      return []
    }
    const named = (chosen || own).split(delimiter).filter(command => command && command !== 'none')
    const given = (await Promise.all(named.map(command => firstThatRuns([command], ANSWER_MS)))).flat()
    const isSought = (version: string): boolean =>
      minorOf(version) >= LEAST_MINOR && version === (only ?? version) && !given.some(one => one.version === version)
    const installed = chosen ? [] : installedPythons().filter(([version]) => isSought(version))
    const byVersion = [...groupBy(installed, ([version]) => version).values()].map(some => some.map(([, path]) => path))
    const others = (await Promise.all(byVersion.map(commands => firstThatRuns(commands, UNNAMED_MS)))).flat()
    const kept = this.#found.filter(({ version }) => version !== (only ?? version))
    const all = [...given, ...others, ...kept].filter(({ version }) => minorOf(version) >= LEAST_MINOR)
    this.#found = all.filter((python, at) => all.findIndex(one => one.version === python.version) === at)
    this.broken = broken
  }

  /** Undefined if it has none of that version that runs. It may have been removed or replaced since it was found. */
  async find(version: string): Promise<OwnPython | undefined> {
    const command = this.#found.find(python => python.version === version)?.command
    if (command === undefined) return undefined
    const python = await this.#probe(command).catch(debug.swallow('cannot run %s any more', command))
    return python?.version === version ? { ...python, command } : undefined
  }

  #probe(command: string): Promise<Python> {
    const identity = identityOf(command)
    return getOrAdd(this.#probed, identity, () =>
      describePython(command).catch((error: unknown) => {
        this.#probed.delete(identity)
        throw error
      })
    )
  }
}
