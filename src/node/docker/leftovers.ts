import { existsSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { coalesce } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'

const debug = debugFor('node')

const removeOwn = (dir: string): Promise<void> => rm(dir, { recursive: true, force: true })

/** Removes workers' folders. What a container has left private there is another user's, so that takes a container too. */
export class Leftovers {
  /** Set while there is an engine. */
  #empty: ((dir: string) => Promise<void>) | undefined
  /** The folders that we could not remove. */
  readonly #waiting = new Set<string>()

  /** It never rejects. What cannot be removed now is tried again at each `sweep`. */
  async remove(dir: string): Promise<void> {
    try {
      await removeOwn(dir)
    } catch (error) {
      debug('cannot remove %s without a container: %s', dir, error)
      this.#waiting.add(dir)
      await this.#sweepWaiting()
    }
  }

  sweep(empty: ((dir: string) => Promise<void>) | undefined): void {
    this.#empty = empty
    void this.#sweepWaiting()
  }

  readonly #sweepWaiting = coalesce(async () => {
    for (const dir of this.#waiting) {
      try {
        if (existsSync(dir)) await this.#empty?.(dir)
        await removeOwn(dir)
        this.#waiting.delete(dir)
      } catch (error) {
        debug('cannot remove %s yet: %s', dir, error)
      }
    }
  })
}
