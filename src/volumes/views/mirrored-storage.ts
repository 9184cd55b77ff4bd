import { debugFor } from '../../base/debug.js'
import { FileNotFoundError } from '../../protocol/errors.js'
import type { Changes } from '../../protocol/messages/volume.js'
import type { NamedPath, StorageAsk } from '../../protocol/messages/worker.js'
import { DEFAULT_VOLUME } from '../../protocol/volume-names.js'
import type { Mirror } from './mirror.js'
import type { ViewStorage } from './view-storage.js'
import type { Storage } from './worker-volumes.js'

const debug = debugFor('volume')

const writtenIn = (paths: NamedPath[]): string[] =>
  paths.filter(([volume, , isWritten]) => volume === DEFAULT_VOLUME && isWritten).map(([, path]) => path)

/**
 * For a function that has the path of this node's `--shared-dir` in its code, which every program can use there. All such
 * workers write in that one folder. A file is one call's from when it says that it is opening it.
 */
export class MirroredStorage implements Storage {
  readonly isInPlace = false
  readonly mounts = []
  /** The paths that this worker's calls are writing. The mirror counts each of them once. */
  readonly #writing = new Set<string>()

  /** `others` has the worker's other volumes. */
  constructor(
    private readonly mirror: Mirror,
    private readonly others: ViewStorage,
    private readonly notifyOnce: (text: string) => void
  ) {}

  place(volume: string, lazy: boolean): { dir: string; inContainer: string } {
    return volume === DEFAULT_VOLUME
      ? { dir: this.mirror.dir, inContainer: this.mirror.dir }
      : this.others.place(volume, lazy)
  }

  async handle(ask: StorageAsk, signal: AbortSignal): Promise<unknown> {
    const { mirror, others } = this
    if (ask.op === 'settle' || ask.op === 'commit') {
      const succeeded = ask.op === 'commit' || ask.succeeded
      // A file that a neighbour has written too stays or goes with that neighbour.
      const spared = new Set(succeeded ? [] : writtenIn(ask.others))
      const ending = writtenIn(ask.own).filter(path => !spared.has(path))
      await this.#end(ending, succeeded)
    }
    if (ask.op === 'refresh') await this.#update()
    const isAboutMirror = 'volume' in ask && ask.volume === DEFAULT_VOLUME
    if (!isAboutMirror) return others.handle(ask, signal)
    switch (ask.op) {
      case 'commit':
      case 'list':
      case 'nearest':
        return others.handle(ask, signal)
      case 'writing':
        if (!this.#writing.has(ask.path)) mirror.beginWriting(ask.path)
        this.#writing.add(ask.path)
        return undefined
      case 'open':
        await mirror.commit()
        return this.#update()
      case 'remove':
        return mirror.remove(ask.path)
      case 'fetch':
        return mirror.fetch(ask.path)
      case 'reload':
        return this.#update()
    }
  }

  takeChanges(shard: number): Changes {
    return this.others.takeChanges(shard)
  }

  onShardEnded(shard: number): void {
    this.others.onShardEnded(shard)
  }

  fence(): void {
    this.others.fence()
  }

  close(): void {
    this.others.close()
    this.#end([...this.#writing], false).catch(debug.swallow('cannot undo what a worker left in %s', this.mirror.dir))
  }

  async #end(paths: string[], succeeded: boolean): Promise<void> {
    const written = [...new Set(paths)].filter(path => this.#writing.has(path))
    for (const path of written) this.#writing.delete(path)
    try {
      if (!succeeded) await this.mirror.undo(written)
    } finally {
      for (const path of written) this.mirror.endWriting(path, succeeded)
    }
    if (!succeeded) return
    const cleared = await this.mirror.commit()
    if (cleared.length === 0) return
    this.notifyOnce(
      `Files that another program deletes in ${this.mirror.dir} stay in the volume, since that may be someone who frees the disk. To remove them, delete them in the function's own code, or use shared.remove.`
    )
    await this.#update()
  }

  /** The job may only want to write, so it goes on without the files that are out of reach. */
  async #update(): Promise<void> {
    try {
      await this.mirror.update()
    } catch (error) {
      if (!(error instanceof FileNotFoundError)) throw error
      this.notifyOnce(`${this.mirror.dir} lacks files: ${error.message}`)
    }
  }
}
