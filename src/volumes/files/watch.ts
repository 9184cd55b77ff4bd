import { type FSWatcher, watch } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { isWithin, joinPath } from '../../protocol/volume-names.js'
import { HAS_PROMPT_EVENTS } from './platform.js'

/** The kernel drops events past 16,384 unread, and Node does not say so. Only a burst like this can have done that. */
const BURST_EVENTS = 2048
/** A user's watches are limited, and their editor needs some too. */
const MAX_FOLDERS = 2000

/** All watches of a thread share one queue in the kernel. */
const queue = { eventsThisTurn: 0, bursts: 0 }

function countEvent(): void {
  if (queue.eventsThisTurn++ === 0) setImmediate(() => (queue.eventsThisTurn = 0))
  if (queue.eventsThisTurn === BURST_EVENTS) queue.bursts++
}

/** Which paths of a tree may have changed, so that a look for changes need not read all of it. */
export class Watch {
  readonly #watchers = new Map<string, FSWatcher>()
  #touched = new Set<string>()
  #bursts = -1
  #isBlind = !HAS_PROMPT_EVENTS

  has(folder: string): boolean {
    return this.#watchers.has(folder)
  }

  add(folder: string, dir: string): void {
    if (this.#isBlind || this.#watchers.has(folder)) return
    if (this.#watchers.size >= MAX_FOLDERS) return this.close()
    try {
      const watcher = watch(dir, { persistent: false }, (_, name) => {
        countEvent()
        this.#touched.add(joinPath(folder, name ?? ''))
      })
      this.#watchers.set(
        folder,
        watcher.on('error', () => this.close())
      )
    } catch {
      this.close()
    }
  }

  /** For a folder that may have been replaced by another of the same name. */
  drop(top: string): void {
    for (const [folder, watcher] of this.has(top) ? this.#watchers : []) {
      if (!isWithin(top, folder)) continue
      watcher.close()
      this.#watchers.delete(folder)
    }
  }

  /** Since the last call, up to this one. Undefined if it cannot tell. */
  async take(): Promise<Set<string> | undefined> {
    // The first turn may be the one in which the kernel was last asked.
    await nextTurn()
    await nextTurn()
    const touched = this.#isBlind || this.#bursts !== queue.bursts ? undefined : this.#touched
    this.#touched = new Set()
    this.#bursts = queue.bursts
    return touched
  }

  close(): void {
    this.drop('')
    this.#isBlind = true
  }
}
