import { chmodSync, existsSync, lstatSync, mkdtempSync, renameSync } from 'node:fs'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { newId } from '../../protocol/queues/ids.js'
import { type Listing, View, VIEW_MODE, type ViewParts } from './view.js'

const debug = debugFor('volume')

/** Filling a view of many files takes longer than many a job, so the next worker gets it. */
const KEEP_IDLE_MS = 300_000

/** Whether a container has ended with private files there, which nobody is left to open up. */
async function isSpoilt({ tree }: View): Promise<boolean> {
  let hasPrivate = false
  tree.openUp = () => {
    hasPrivate = true
    return Promise.resolve()
  }
  const found = await tree.walk('').catch(debug.swallow('cannot read all of %s', tree.dir))
  return hasPrivate || !found
}

/** The views of a node's workers, and those that wait for another. */
export class Views {
  /** How many views have been taken and not given back. */
  inUse = 0
  /** Views that no worker has, each with the timer that destroys it. The latest is last. */
  readonly #idle = new Map<View, NodeJS.Timeout>()

  constructor(
    private readonly workDir: string,
    private readonly parts: ViewParts,
    private readonly removeFolder: (dir: string) => Promise<void>
  ) {}

  /** Puts it at `dir`. One that has been used is as its last worker left it. */
  take(volume: string, dir: string, mayBeUsed: boolean, listingOf: (volume: string) => Listing): View {
    // Whoever clears a disk may have deleted it.
    const isFor = (view: View): boolean => view.listing.volume === volume && existsSync(view.tree.dir)
    const used = mayBeUsed ? [...this.#idle.keys()].findLast(isFor) : undefined
    const view = used ?? new View(mkdtempSync(join(this.workDir, 'new-')), listingOf(volume), this.parts)
    clearTimeout(this.#idle.get(view))
    this.#idle.delete(view)
    try {
      // Not at `dir`, where a container could have put a symlink by then.
      chmodSync(view.tree.dir, VIEW_MODE)
      renameSync(view.tree.dir, dir)
    } catch (error) {
      void this.#destroy(view)
      throw error
    }
    view.tree.dir = dir
    this.inUse++
    return view
  }

  /** Once nothing of its worker runs any more. */
  giveBack(view: View, isSound: boolean): void {
    const dir = join(this.workDir, `idle-${newId()}`)
    this.inUse--
    try {
      renameSync(view.tree.dir, dir)
      view.tree.dir = dir
      // A container could have left a symlink in its place, which the next one would get mounted.
      const isReusable = isSound && (view.isWhole || view.listing.isProject === true) && lstatSync(dir).isDirectory()
      if (isReusable) {
        void this.#keep(view)
        return
      }
    } catch (error) {
      // The function may have removed its folder.
      debug('cannot keep the view at %s for another worker: %s', view.tree.dir, error)
    }
    void this.#destroy(view)
  }

  async #keep(view: View): Promise<void> {
    if (view.tree.openUp && (await isSpoilt(view))) return this.#destroy(view)
    const timer = setTimeout(() => void this.#destroy(view), KEEP_IDLE_MS).unref()
    this.#idle.set(view, timer)
    // Its worker may have died while it changed a copy that other views share.
    await this.#trimLoans()
  }

  async #destroy(view: View): Promise<void> {
    clearTimeout(this.#idle.get(view))
    this.#idle.delete(view)
    view.close()
    await this.removeFolder(view.tree.dir)
    await this.#trimLoans()
  }

  async #trimLoans(): Promise<void> {
    await this.parts.lender.trim().catch(debug.swallow('cannot look after the copies that views share'))
  }
}
