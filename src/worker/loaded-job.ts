import { readFileSync } from 'node:fs'
import type * as Packages from '../client/packages/names.js'
import { CAN_MEASURE_OTHERS } from '../machine/platform/process-table.js'
import type { Code } from '../protocol/code/code.js'
import { identityOf, NamedRefs, type PackageNames } from '../protocol/code/named-refs.js'
import { hasPerWorkerValues } from '../protocol/code/per-worker.js'
import type { AnyClass } from '../protocol/code/ref-table.js'
import { ConfigurationError } from '../protocol/errors.js'
import type { Load } from '../protocol/messages/worker.js'
import type { AnyFunction, Refs } from '../protocol/values/kinds.js'
import type { CallTracker } from './call.js'
import { Footprint } from './code/footprint.js'
import { Modules } from './code/modules.js'
import { readCode, Revival } from './code/revive.js'
import { dropOwnFrames, translateStacks } from './code/stacks.js'
import { asError, encodeError } from './errors.js'
import type { JobContext } from './job-context.js'
import { isLibraryOpen } from './library.js'
import { MemoryLimit } from './memory-limit.js'
import type { CallPaths } from './paths/call-paths.js'
import type { Pipe } from './pipe.js'
import { watchMemory } from './shards/watched-shard.js'
import type { CallVolumes } from './volumes.js'

type Instance = Record<string, unknown> & { enter?: () => unknown; exit?: () => unknown }

/** The user's own start-up code has thrown. */
export class StartFailure extends Error {
  constructor(
    message: string,
    readonly thrown: Uint8Array
  ) {
    super(message)
  }
}

function packageNamesOf(dirs: string[]): PackageNames {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- it must not cost other workers their quick start
  const { InstalledNames } = require('../client/packages/names.js') as typeof Packages
  return new InstalledNames({ dirs, isWorker: true, isLenient: false })
}

/** A job's function, or the instance of its class, inside a worker. */
export class LoadedJob implements JobContext {
  /** What inputs may refer to. */
  readonly inputRefs: Refs
  /** What results and errors may refer to. */
  readonly resultRefs: Refs
  #instance: Instance | undefined
  #className = ''

  /** `onMade` comes before a class's constructor, which may start jobs. */
  static async load(
    { codeFile, payload, ...terms }: Load,
    pipe: Pipe,
    { calls, paths, volumes }: Pick<LoadedJob, 'calls' | 'paths' | 'volumes'>,
    onMade: (job: LoadedJob) => void
  ): Promise<void> {
    // Setting TZ makes Node load its time zones again.
    for (const [name, value] of Object.entries(terms.env)) if (process.env[name] !== value) process.env[name] = value
    const memory = terms.ramLimitMb === undefined ? undefined : new MemoryLimit(terms.ramLimitMb, pipe)
    if (terms.ramLimitMb !== undefined && !CAN_MEASURE_OTHERS) watchMemory(pipe, terms.ramLimitMb)
    const code = readCode(codeFile === undefined ? payload! : readFileSync(codeFile))
    const restoreStacks = translateStacks(code.units)
    await volumes?.openMounted()
    paths.enter()
    const footprint = new Footprint()
    const revival = new Revival(code, new Modules(terms.packageDirs, footprint), footprint.globals)
    const unload = (): boolean => {
      const isClean = revival.standing.isShareable && !isLibraryOpen() && !hasPerWorkerValues() && footprint.isEmpty
      if (!isClean) return false
      paths.leave()
      restoreStacks()
      for (const name of footprint.globals) Reflect.deleteProperty(globalThis, name)
      return true
    }
    paths.strays.begin()
    const job = new LoadedJob(terms, code, await revival.revive(), revival, calls, paths, volumes, memory, unload)
    for (const notice of revival.notices) paths.strays.note('notices', notice)
    onMade(job)
    if (terms.isClass) await job.#enter()
    if (terms.isClass || volumes?.project) await volumes?.commit()
  }

  private constructor(
    readonly terms: Load,
    code: Code,
    private readonly entry: unknown,
    readonly refs: Revival,
    readonly calls: CallTracker,
    readonly paths: CallPaths,
    readonly volumes: CallVolumes | undefined,
    readonly memory: MemoryLimit | undefined,
    /** Undoes the load if that leaves the process fit for another job, and returns whether it has. */
    readonly unload: () => boolean
  ) {
    const { packageDirs, detached } = terms
    const packages = packageDirs.length > 0 ? (): PackageNames => packageNamesOf(packageDirs) : undefined
    this.inputRefs = new NamedRefs(refs, { packages })
    this.resultRefs = detached ? new NamedRefs(refs, { packages, identity: () => identityOf(code) }) : this.inputRefs
  }

  functionFor(method: string | undefined): AnyFunction {
    const { failure } = this.refs
    if (failure) return () => Promise.reject(failure)
    if (method === undefined) return this.entry as AnyFunction
    return (...args) => {
      const fn = this.#instance![method]
      if (typeof fn !== 'function') throw new ConfigurationError(`${this.#className} has no method ${method}.`)
      return Reflect.apply(fn, this.#instance, args) as unknown
    }
  }

  /** Nobody waits for its result, so an error is printed. */
  async exit(): Promise<void> {
    try {
      if (!this.#instance?.exit) return
      await this.#instance.exit()
      await this.volumes?.commit()
    } catch (error) {
      dropOwnFrames(error)
      console.error(`burla-node: ${this.#className}.exit() failed on ${this.terms.node}:`, error)
    }
  }

  async #enter(): Promise<void> {
    if (this.refs.failure) return
    const { class: Class, arguments: args } = this.entry as { class: AnyClass; arguments: unknown[] }
    this.#className = Class.name || 'the class'
    let step = `the constructor of ${this.#className}`
    try {
      const instance = new Class(...args) as Instance
      step = `${this.#className}.enter()`
      await instance.enter?.()
      this.#instance = instance
    } catch (thrown) {
      const error = asError(thrown)
      throw new StartFailure(`${step} threw ${error.name}: ${error.message}`, await encodeError(error, this.resultRefs))
    }
  }
}
