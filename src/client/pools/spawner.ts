import { inspect } from 'node:util'
import { is } from 'valibot'
import { coalesce } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { thisRegion } from '../../protocol/code/platform.js'
import { ConfigurationError, JobNotFoundError } from '../../protocol/errors.js'
import { asLabel } from '../../protocol/messages/fields.js'
import { transferable } from '../../protocol/messages/orders.js'
import { deploymentName, type PythonTarget, type Scaling, type Schedule } from '../../protocol/messages/queue.js'
import { newId } from '../../protocol/queues/ids.js'
import { checkSchedule } from '../../protocol/queues/schedule.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { StoredJobs } from '../detached/access.js'
import { Job } from '../detached/job.js'
import type { Parcel } from '../detached/submit.js'
import type { Widen } from '../job/input-reader.js'
import { checkDeployOptions } from '../options/checks.js'
import type { DeployOptions } from '../options/types.js'
import { languageOf } from '../process/variable-notices.js'
import type { Code } from './code.js'
import type { Pool } from './pool.js'

const debug = debugFor('client')

export function checkDeploymentName(name: unknown): asserts name is string {
  if (is(deploymentName, name)) return
  throw new ConfigurationError(
    `A deployment's name is up to 64 letters, digits, dots, dashes and underscores, and starts with a letter or digit; got ${inspect(name)}.`
  )
}

export function scheduleFrom({ schedule }: DeployOptions): Schedule | undefined {
  if (!schedule) return undefined
  const {
    cron,
    timezone = thisRegion().timeZone ?? 'UTC',
    everyMs
  } = schedule as { cron?: string; timezone?: string; everyMs: number }
  const checked = cron === undefined ? { everyMs } : { cron, timezone }
  checkSchedule(checked)
  return checked
}

export type Pack = (refs: Refs | undefined, widen: Widen) => Promise<Parcel>

/** One code's queue. */
interface Definition {
  queue?: Promise<string>
  /** For a function with files, each of whose jobs gets them as they are when it is spawned. */
  defineAfresh?: () => Promise<string>
}

/** Hands one pool's function to the nodes, for detached jobs and deployments. */
export class Spawner {
  readonly #jobs: StoredJobs
  readonly #definitions = new WeakMap<Code, Definition>()

  constructor(private readonly pool: Pool) {
    const { link } = pool
    this.#jobs = new StoredJobs(link.askerFor(pool.options.apiKey), signal => link.withCallSignal(signal))
  }

  /** Nothing is awaited before `pack`, unless the function imports a module as it runs. `inputs` are those that exist. */
  async spawn(method: string | undefined, inputs: unknown, pack: Pack): Promise<Job> {
    const { id, jobs } = await this.submit(method, inputs, pack)
    return new Job(id, jobs)
  }

  /** The same, with what reads the job in place of its handle. */
  async submit(method: string | undefined, inputs: unknown, pack: Pack): Promise<{ id: string; jobs: StoredJobs }> {
    const capturing = this.pool.codeToDetach(false, inputs)
    let code = capturing instanceof Promise ? await capturing : capturing
    const { chunks, shape } = await pack(code.refs, async input => {
      code = await this.pool.codeToDetach(false, input)
      return code.refs
    })
    await this.pool.commitFor(code)
    const submission = { ...shape, method, origin: 'spawn', scaling: this.pool.scaling } as const
    const { project, folder } = code.request
    const script = { folder, root: project?.root, language: languageOf(code.request) }
    const definition = getOrAdd(this.#definitions, code, (): Definition => ({}))
    if (project) definition.defineAfresh ??= coalesce(() => this.#define(code))
    for (let isRetry = false; ; isRetry = true) {
      const defining = definition.defineAfresh?.() ?? definition.queue ?? this.#define(code)
      definition.queue = defining
      try {
        const id = await this.#jobs.ask('submit', { queue: await defining, submission, chunks })
        const readerOf = this.pool.source.noteSpawn?.(id, code)
        return { id, jobs: new StoredJobs(this.#jobs.ask, this.#jobs.withCallSignal, script, readerOf) }
      } catch (error) {
        if (definition.queue === defining) definition.queue = undefined
        // Nodes forget a function that has had no job for a while.
        if (isRetry || !(error instanceof JobNotFoundError)) throw error
        debug('cannot spawn a job, so its function is defined again: %s', error)
      }
    }
  }

  async deploy(
    method: string | undefined,
    name: unknown,
    unchecked: unknown,
    { python, scaling = this.pool.scaling }: { python?: PythonTarget; scaling?: Scaling } = {}
  ): Promise<void> {
    checkDeploymentName(name)
    const options = checkDeployOptions(unchecked)
    const schedule = scheduleFrom(options)
    if (this.pool.options.files)
      throw new ConfigurationError(
        'a deployment has no script to give files or take them, so it cannot have the option files. Put them in a volume.'
      )
    const code = await this.pool.codeToDetach(true)
    await this.pool.commitFor(code)
    const queue = await this.#define(code, newId())
    const { ask } = this.#jobs
    const { version = 0 } = (await ask('deployments', undefined)).find(entry => entry.name === name) ?? {}
    const target = {
      queue,
      method,
      scaling,
      schedule,
      http: options.http ?? false,
      deployedMs: Date.now(),
      python
    }
    await ask('register', { name, version: version + 1, target })
  }

  #define({ request }: Code, salt?: string): Promise<string> {
    const terms = {
      ...request.terms,
      name: asLabel(this.pool.source.name),
      spec: { ...request.terms.spec, detached: true }
    }
    return this.#jobs.ask('define', { request: { ...request, terms, code: transferable(request.code) }, salt })
  }
}
