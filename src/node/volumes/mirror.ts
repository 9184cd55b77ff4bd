import { setTimeout as sleep } from 'node:timers/promises'
import { Checkout } from '../../client/volumes/checkout.js'
import type { Layout } from '../../client/volumes/layout.js'
import type { VolumeMesh } from '../../client/volumes/volume-mesh.js'
import { messageOf } from '../../protocol/errors.js'
import { DEFAULT_VOLUME } from '../../protocol/files/names.js'
import { inRounds } from '../../protocol/files/pace.js'

const LEAST_PAUSE_MS = 200
/** While a job commits without end, following it takes about a tenth of the time. */
const PAUSE_PER_MS = 10

/** Keeps a node's `--shared-dir` in step with the default volume, as a client's folder is. */
export class Mirror {
  readonly #checkout: Checkout

  constructor(
    volumes: VolumeMesh,
    layout: Layout & { meshId: string },
    private readonly caller: { signal: AbortSignal; warn: (text: string) => void }
  ) {
    this.#checkout = new Checkout(volumes, DEFAULT_VOLUME, layout)
    caller.signal.addEventListener('abort', () => this.#checkout.close())
  }

  /** What people have put in the folder. */
  readonly commit = inRounds(() => this.#checkout.commit('', this.caller))

  readonly follow = inRounds(async () => {
    const startedAtMs = performance.now()
    await this.#checkout.update('', false, this.caller).catch((error: unknown) => {
      if (!this.caller.signal.aborted) this.caller.warn(`--shared-dir is not up to date: ${messageOf(error)}`)
    })
    const pauseMs = Math.min(60_000, Math.max(LEAST_PAUSE_MS, PAUSE_PER_MS * (performance.now() - startedAtMs)))
    await sleep(pauseMs, undefined, { ref: false })
  })
}
