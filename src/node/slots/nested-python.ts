import { OwnerLink } from '../../client/owner-link.js'
import { Bridge } from '../../client/python/bridge.js'
import type { FromOwner, Order, Target } from '../../protocol/messages/orders.js'
import { NestedJobs, type NestingParts } from './nested-jobs.js'

/** Runs the library for a Python worker, which has none of its own. The worker commits its files and says when it waits. */
export class PythonNesting extends OwnerLink {
  readonly #jobs: NestedJobs
  readonly #bridge: Bridge

  constructor(parts: NestingParts, send: (payload: Uint8Array) => void) {
    super()
    this.#jobs = new NestedJobs(parts, (events: FromOwner) => this.deliver(events))
    this.#bridge = new Bridge(this, send, { borrow: parts.borrow })
  }

  handle(payload: Uint8Array): void {
    this.#bridge.handle(payload)
  }

  close(): void {
    this.#bridge.close()
    this.#jobs.close()
  }

  post(order: Order): void {
    this.#jobs.carryOut(order)
  }

  connect(): Target {
    return { home: '' }
  }

  commitBefore(): undefined {}

  protected onHeld(): void {}
}
