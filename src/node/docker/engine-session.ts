import { setMaxListeners } from 'node:events'
import type { Readable } from 'node:stream'
import { debugFor } from '../../base/debug.js'
import type { Engine } from '../../machine/docker-engine.js'
import { OWNER_LABEL } from '../runtime/containment.js'

const debug = debugFor('node')

/** An engine that has worked may only be busy. */
const ANSWER_MS = 20_000
/** Only a ping finds an engine that hangs. */
const PING_EVERY_MS = 15_000
/** An engine that keeps no events ends that request sooner. */
const LEAST_LIFELINE_MS = 1000

/**
 * One life of an engine, from when it has proved itself until it stops. A ping alone would miss a restart where systemd
 * holds the socket, since it then waits for the next engine. So a request for events is kept open too.
 */
export class EngineSession {
  readonly #ended = new AbortController()
  readonly #ticker = setInterval(() => void this.hasEnded(), PING_EVERY_MS).unref()

  constructor(
    readonly engine: Engine,
    private readonly onEnd: () => void
  ) {
    setMaxListeners(0, this.ended)
    this.#holdLifeline().catch(debug.swallow('cannot follow the engine, so only pings tell that it has stopped'))
  }

  get ended(): AbortSignal {
    return this.#ended.signal
  }

  /** Asks the engine, unless that is known. */
  async hasEnded(): Promise<boolean> {
    if (!this.ended.aborted) await this.engine.ping(ANSWER_MS).catch((error: unknown) => this.#end(error))
    return this.ended.aborted
  }

  close(): void {
    clearInterval(this.#ticker)
    this.#ended.abort()
  }

  async #holdLifeline(): Promise<void> {
    const filters = { label: [`${OWNER_LABEL}=nobody`] }
    const lifeline = (await this.engine.docker.getEvents({ filters, abortSignal: this.ended })) as Readable
    const openedAtMs = performance.now()
    lifeline.on('error', error => this.#end(error))
    lifeline.on('end', () => {
      if (performance.now() - openedAtMs >= LEAST_LIFELINE_MS) this.#end('it has ended its events')
    })
    lifeline.resume()
  }

  #end(why: unknown): void {
    if (this.ended.aborted) return
    debug('the Docker engine has stopped: %s', why)
    this.close()
    this.onEnd()
  }
}
