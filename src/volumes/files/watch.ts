import { type FSWatcher, watch } from 'node:fs'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { debugFor } from '../../base/debug.js'
import { isWithin, joinPath } from '../../protocol/volume-names.js'
import { HAS_PROMPT_EVENTS } from './platform.js'

const debug = debugFor('volume')

/** The kernel drops events past 16,384 unread, and Node does not say so. Only a burst like this can have done that. */
const BURST_EVENTS = 2048
/** A user's watches are limited, and their editor needs some too. */
const MAX_FOLDERS = 2000

/** All watches of a thread share one queue in the kernel. */
const queue = {
  eventsThisTurn: 0,
  /** How many turns have had so many events that some may have been dropped. */
  bursts: 0
}

function countEvent(): void {
  if (queue.eventsThisTurn === 0) {
    setImmediate(() => {
      queue.eventsThisTurn = 0
    })
  }
  queue.eventsThisTurn++
  if (queue.eventsThisTurn === BURST_EVENTS) queue.bursts++
}

/** Which paths of a tree may have changed, so that a look for changes need not read all of it. */
export class Watch {
  /** By the folder's path in the tree. */
  readonly #watchers = new Map<string, FSWatcher>()
  /** The paths that events have named since the last `take`. */
  #touched = new Set<string>()
  /** `queue.bursts` at the last `take`. It differs at first, since nothing was watched before that. */
  #bursts = -1
  /** Events may be missed, so every look reads the whole tree. Once set, it stays set. */
  #isBlind = !HAS_PROMPT_EVENTS

  has(folder: string): boolean {
    return this.#watchers.has(folder)
  }

  add(folder: string, dir: string): void {
    if (this.#isBlind || this.#watchers.has(folder)) return
    const giveUp = (why: unknown): void => {
      debug('cannot watch the folder "%s", so each look reads the whole tree: %s', folder, why)
      this.close()
    }
    if (this.#watchers.size >= MAX_FOLDERS) return giveUp('the tree has too many folders')
    try {
      const watcher = watch(dir, { persistent: false }, (_, name) => {
        countEvent()
        this.#touched.add(joinPath(folder, name ?? ''))
      })
      watcher.on('error', giveUp)
      this.#watchers.set(folder, watcher)
    } catch (error) {
      giveUp(error)
    }
  }

  /** For a folder that may have been replaced by another of the same name. */
  drop(top: string): void {
    if (!this.has(top)) return
    for (const [folder, watcher] of this.#watchers) {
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
    const mayHaveMissedEvents = this.#isBlind || this.#bursts !== queue.bursts
    const touched = mayHaveMissedEvents ? undefined : this.#touched
    this.#touched = new Set()
    this.#bursts = queue.bursts
    return touched
  }

  close(): void {
    this.drop('')
    this.#isBlind = true
  }
}
