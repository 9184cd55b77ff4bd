import type { Readable } from 'node:stream'
import { debugFor } from '../../base/debug.js'
import type { Engine } from '../../machine/docker-engine.js'
import { OWNER_LABEL } from '../runtime/containment.js'

const debug = debugFor('node')

/** An engine that has worked may only be busy. */
const ANSWER_MS = 20_000

/**
 * One life of an engine, from when we reached it until it stops. A ping alone would miss a restart where systemd holds the
 * socket, since it then waits for the next engine. So a request that never ends is kept open too.
 */
export class EngineSession {
  #isOver = false
  #lifeline: Readable | undefined

  constructor(
    readonly engine: Engine,
    private readonly onEnd: () => void
  ) {}

  /** Call once the engine has proved itself. */
  watch(): void {
    const hold = (stream: NodeJS.ReadableStream): void => {
      const lifeline = stream as Readable
      this.#lifeline = lifeline
      // It breaks when the engine's process ends. One that ends in good order is of an engine that keeps no events.
      lifeline.on('error', error => this.#end(error))
      lifeline.resume()
      if (this.#isOver) this.close()
    }
    this.engine.docker
      .getEvents({ filters: { label: [`${OWNER_LABEL}=nobody`] } })
      .then(hold, debug.swallow('cannot follow the engine, so only pings tell that it has stopped'))
  }

  /** Asks the engine, unless that is known. */
  async hasEnded(): Promise<boolean> {
    if (!this.#isOver) await this.engine.ping(ANSWER_MS).catch((error: unknown) => this.#end(error))
    return this.#isOver
  }

  close(): void {
    this.#isOver = true
    this.#lifeline?.destroy()
  }

  #end(why: unknown): void {
    if (this.#isOver) return
    debug('the Docker engine has stopped: %s', why)
    this.close()
    this.onEnd()
  }
}
