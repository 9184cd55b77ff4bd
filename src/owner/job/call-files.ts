import { debugFor } from '../../base/debug.js'
import type { NodeMessage } from '../../protocol/messages/lease.js'
import type { JobEvent } from '../../protocol/messages/orders.js'
import type { Changes } from '../../protocol/messages/volume.js'
import type { ProjectOffer } from '../../volumes/project/offer.js'
import { Publisher, readChanges } from '../../volumes/transfer/publisher.js'
import type { VolumeMesh } from '../../volumes/transfer/volume-mesh.js'

const debug = debugFor('owner')

type Results = Extract<NodeMessage, { type: 'results' }>

/** Makes what calls have written count, in volumes and in the script's folder, once their results are accepted. */
export class CallFiles {
  readonly #publisher: Publisher
  /** By the payload of the results that they came with. */
  readonly #written = new WeakMap<Uint8Array, { changes: Changes | undefined; deliveries: number[] | undefined }>()
  /** The outcomes that wait for outputs to be placed. None rejects. */
  readonly #waiting = new Set<Promise<unknown>>()

  constructor(
    volumes: VolumeMesh,
    private readonly project: ProjectOffer | undefined,
    private readonly notify: (event: JobEvent) => void
  ) {
    this.#publisher = new Publisher(volumes, text => notify({ type: 'notice', text }))
  }

  get isBusy(): boolean {
    return this.#publisher.isBusy || this.#waiting.size > 0
  }

  get settled(): Promise<unknown> {
    return Promise.all(this.#waiting).then(() => this.#publisher.settled)
  }

  /** Returns the payload of the results alone. Throws if what comes with them cannot be read. */
  takeFrom({ payload: whole, changesBytes = 0, deliveries }: Results): Uint8Array {
    const payload = whole.subarray(0, Math.max(0, whole.length - changesBytes))
    const changes = changesBytes > 0 ? readChanges(whole.subarray(payload.length)) : undefined
    if (changes ?? deliveries) this.#written.set(payload, { changes, deliveries })
    return payload
  }

  /**
   * Runs `then` once the files of these results count. Undefined, without running it, if there is nothing to wait for.
   * A failure has no payload, and waits for the outputs of earlier results, since it may end the script.
   */
  before(payload: Uint8Array | undefined, then: () => void): Promise<void> | undefined {
    const { changes, deliveries } = (payload && this.#written.get(payload)) ?? {}
    const commit = (): Promise<void> | void => (changes ? this.publish(changes, then) : then())
    const waitsForOutputs = payload ? deliveries !== undefined : this.#waiting.size > 0
    if (!this.project || !waitsForOutputs) return changes && this.publish(changes, then)
    const done = this.project.place(deliveries ?? []).then(commit)
    const waiting: Promise<unknown> = done
      .catch(debug.swallow('cannot place the outputs of calls'))
      .then(() => this.#waiting.delete(waiting))
    this.#waiting.add(waiting)
    return done
  }

  publish(changes: Changes, then?: () => void): Promise<void> {
    this.notify({ type: 'committing', volumes: changes.map(({ volume }) => volume) })
    return this.#publisher.publish(changes, then)
  }

  /** For an owner that has been replaced. */
  stop(): void {
    this.#publisher.stop()
  }
}
