import { StoredJobs } from '../../client/detached/access.js'
import { parcelOfCall } from '../../client/detached/submit.js'
import { askerOf } from '../../owner/order-handler.js'
import { BurlaError, JobNotFoundError, WaitTimeoutError } from '../../protocol/errors.js'
import type { OwnerServices } from '../services.js'

const DEFAULT_WAIT_SECONDS = 60
const MAX_WAIT_SECONDS = 3600

export class HttpError extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly headers: Record<string, string> = {}
  ) {
    super(message)
  }
}

export interface HttpRequest {
  method: string
  url: URL
  body(): Promise<unknown>
  /** Aborted when the caller has gone. */
  signal: AbortSignal
}

export interface HttpReply {
  status: number
  body: unknown
  headers?: Record<string, string>
}

/** Stacks and other properties stay on the mesh: an HTTP caller is not a member. */
export function errorBody({ name, message, code }: Error & { code?: unknown }): object {
  return { name, message, ...(typeof code === 'string' && { code }) }
}

function argumentsIn(body: unknown): unknown[] {
  const { args = [], ...others } = (Array.isArray(body) ? { args: body as unknown } : Object(body ?? {})) as {
    args?: unknown
  }
  if (Array.isArray(args) && Object.keys(others).length === 0 && typeof (body ?? {}) === 'object') return args
  throw new HttpError(400, 'BAD_REQUEST', 'The body must be {"args": [...]}, with the arguments of one call.')
}

function waitMsIn(url: URL, defaultSeconds: number): number {
  const seconds = Number(url.searchParams.get('wait')?.trim().replace(/^$/, 'none') ?? defaultSeconds)
  if (seconds >= 0 && seconds <= MAX_WAIT_SECONDS) return seconds * 1000
  throw new HttpError(400, 'BAD_REQUEST', `wait must be from 0 to ${MAX_WAIT_SECONDS} seconds.`)
}

/** What the paths mean. Only deployments marked `http`, and the jobs started through them, can be reached. */
export class Routes {
  readonly #jobs: StoredJobs

  constructor(private readonly services: OwnerServices) {
    this.#jobs = new StoredJobs(askerOf(services.peer))
  }

  async answer(request: HttpRequest): Promise<HttpReply> {
    const { pathname } = request.url
    const [, name, spawns] = /^\/functions\/([^/]+)(\/jobs)?$/.exec(pathname) ?? []
    const [, id] = /^\/jobs\/([^/]+)$/.exec(pathname) ?? []
    const allowed = name ? ['POST'] : id ? ['GET', 'DELETE'] : []
    if (allowed.length === 0)
      throw new HttpError(404, 'NOT_FOUND', 'The paths are /functions/NAME, /functions/NAME/jobs and /jobs/ID.')
    if (!allowed.includes(request.method))
      throw new HttpError(405, 'METHOD_NOT_ALLOWED', `Use ${allowed.join(' or ')}.`, { allow: allowed.join(', ') })
    return name ? this.#start(name, spawns !== undefined, request) : this.#job(id!, request)
  }

  async #start(name: string, spawns: boolean, request: HttpRequest): Promise<HttpReply> {
    const called = this.#calledAs(name)
    const waitMs = waitMsIn(request.url, DEFAULT_WAIT_SECONDS)
    const { chunks, shape } = await parcelOfCall(argumentsIn(await request.body()))
    const id = await this.#jobs.ask('submit', { submission: { ...shape, origin: 'http', ...called }, chunks })
    const headers = { location: `/jobs/${id}` }
    if (spawns) return { status: 202, body: { id, state: 'queued' }, headers }
    const body = await this.#describe(id, waitMs, request.signal)
    return 'result' in body
      ? { status: 200, body }
      : 'error' in body
        ? { status: 500, body }
        : { status: 202, body, headers }
  }

  /** A method of a Python class goes by the name of that deployment, a dot, and its own. */
  #calledAs(name: string): { deployment: string; method?: string } {
    const { deployments } = this.services.supervisor!
    const own = deployments.ofName(name)?.target
    if (own?.http && !own.python?.methods) return { deployment: name }
    const [, deployment = '', method = ''] = /^(.+)\.([^.]+)$/.exec(name) ?? []
    const ofClass = deployments.ofName(deployment)?.target
    if (ofClass?.http && ofClass.python?.methods?.includes(method)) return { deployment, method }
    throw new JobNotFoundError('No deployment of that name is marked http.')
  }

  async #job(id: string, { method, url, signal }: HttpRequest): Promise<HttpReply> {
    const waitMs = waitMsIn(url, 0)
    const { origin } = await this.#jobs
      .status(id)
      .catch((error: unknown) =>
        error instanceof JobNotFoundError ? { origin: undefined } : Promise.reject(error as Error)
      )
    if (origin !== 'http') throw new JobNotFoundError('No job of that id was started through HTTP, or it has expired.')
    if (method === 'DELETE') await this.#jobs.cancel(id)
    return { status: 200, body: await this.#describe(id, waitMs, signal) }
  }

  async #describe(id: string, timeoutMs: number, signal: AbortSignal): Promise<object> {
    try {
      return { id, state: 'done', result: (await this.#jobs.get(id, { timeoutMs, signal })) ?? null }
    } catch (error) {
      signal.throwIfAborted()
      const { state, endedAt } = await this.#jobs.status(id)
      if (error instanceof WaitTimeoutError) return endedAt ? this.#describe(id, 0, signal) : { id, state }
      if (state !== 'failed' && state !== 'cancelled' && error instanceof BurlaError) throw error
      return { id, state, error: errorBody(error as Error) }
    }
  }
}
