import { setTimeout as sleep } from 'node:timers/promises'
import { coalesce } from '../../base/async.js'
import { Tally } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { messageOf } from '../../protocol/errors.js'
import type { VolumeDirs } from '../../protocol/messages/volume-orders.js'
import { DEFAULT_VOLUME, parentOf } from '../../protocol/volume-names.js'
import { Checkout, type OrderContext } from '../checkout/checkout.js'
import { removeAll } from '../transfer/transfers.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'

const debug = debugFor('volume')

const LEAST_PAUSE_MS = 200
const LONGEST_PAUSE_MS = 60_000
/** While a job commits without end, following it takes about a tenth of the time. */
const PAUSE_PER_MS = 10

/** Keeps a node's `--shared-dir` in step with the default volume, as a client's folder is. */
export class Mirror {
  readonly dir: string
  readonly #checkout: Checkout
  /** By path: the calls that are writing or deleting it. */
  readonly #writers = new Tally<string>()
  /** The paths at which calls have done so and succeeded, since the last commit began. */
  readonly #ended = new Set<string>()

  constructor(
    private readonly volumes: VolumeMesh,
    dirs: VolumeDirs & { meshId: string },
    private readonly context: Required<OrderContext>
  ) {
    this.dir = dirs.dir
    this.#checkout = new Checkout(volumes, DEFAULT_VOLUME, dirs)
    context.signal.addEventListener('abort', () => this.#checkout.close())
  }

  /**
   * What people and calls have put in the folder, except what calls are still writing. Deleting a copy only frees the
   * disk, unless a call has said that it does so. Resolves to the paths of the copies that are gone otherwise.
   */
  readonly commit = coalesce(async () => {
    const announced = new Set(this.#ended)
    const isAnnounced = (path: string): boolean => path !== '' && (announced.has(path) || isAnnounced(parentOf(path)))
    this.#ended.clear()
    return this.#checkout.commit({ isDue: path => !this.#writers.has(path), isRemoval: isAnnounced }, this.context)
  })

  /** For a job that reads the folder itself, so it also brings back the copies that someone has cleared. */
  readonly update = coalesce(async () => {
    await this.#checkout.update('', 'all', this.#quietContext)
  })

  readonly follow = coalesce(async () => {
    const startedAtMs = performance.now()
    await this.#checkout.update('', 'uncleared', this.#quietContext).catch((error: unknown) => {
      debug('cannot update %s: %s', this.dir, error)
      if (!this.context.signal.aborted) this.context.warn(`--shared-dir is not up to date: ${messageOf(error)}`)
    })
    const pauseMs = Math.min(
      LONGEST_PAUSE_MS,
      Math.max(LEAST_PAUSE_MS, PAUSE_PER_MS * (performance.now() - startedAtMs))
    )
    await sleep(pauseMs, undefined, { ref: false })
  })

  fetch(path: string): Promise<void> {
    return this.#checkout.fetch(path, this.#quietContext)
  }

  async remove(path: string): Promise<string[]> {
    const paths = await removeAll({ volumes: this.volumes, volume: DEFAULT_VOLUME, ...this.context }, path)
    await this.#checkout.drop(path)
    return paths
  }

  beginWriting(path: string): void {
    this.#writers.add(path)
  }

  endWriting(path: string, succeeded: boolean): void {
    this.#writers.remove(path)
    if (succeeded) this.#ended.add(path)
  }

  /** Puts the committed version back, of those files that no other call is writing too. */
  async undo(paths: string[]): Promise<void> {
    const own = paths.filter(path => this.#writers.countOf(path) === 1)
    await this.#checkout.forget(own)
    if (own.length > 0) await this.update()
  }

  /** A file with changes that are not committed is left as it is, and here that is no news. */
  get #quietContext(): OrderContext {
    return { signal: this.context.signal, warn: text => debug('%s', text) }
  }
}
