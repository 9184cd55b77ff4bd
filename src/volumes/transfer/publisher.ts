import { coalesce } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { decodeCbor } from '../../protocol/cbor.js'
import { MAX_HEADER_DEPTH } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import { Changes } from '../../protocol/messages/volume.js'
import type { VolumeMesh } from './volume-mesh.js'

const debug = debugFor('volume')

/** As long as a job waits for nodes that have all left. */
const PATIENCE_MS = 600_000

const logFailedCommit = debug.swallow("cannot commit the files of a job's calls")

/** Throws if they cannot be read. */
export function readChanges(bytes: Uint8Array): Changes {
  return validate(Changes, decodeCbor(bytes, MAX_HEADER_DEPTH))
}

/**
 * Commits the files of one job's calls, in the order in which its owner accepted them. Nodes only store content, so
 * an attempt that the owner does not accept changes no volume.
 */
export class Publisher {
  /** What the next round commits, in the order given. */
  readonly #waiting: Changes[] = []
  /** How many calls of `publish` have not settled. */
  #unfinished = 0
  /** Resolves when the latest of them has, in either way. */
  #last: Promise<unknown> = Promise.resolve()
  /** Calls that clash once tend to do so all through their job. */
  #hasWarned = false
  readonly #stopped = new AbortController()
  readonly #round = coalesce(async () => {
    const all = this.#waiting.splice(0).flat()
    this.#stopped.signal.throwIfAborted()
    const notices = await this.volumes.commit(all, this.#stopped.signal, PATIENCE_MS)
    if (this.#hasWarned) return
    this.#hasWarned = notices.length > 0
    for (const notice of notices) this.warn(notice)
  })

  constructor(
    private readonly volumes: VolumeMesh,
    private readonly warn: (text: string) => void
  ) {}

  get isBusy(): boolean {
    return this.#unfinished > 0
  }

  /** Resolves when all that has been given so far is committed, or has failed. */
  get settled(): Promise<unknown> {
    return this.#last
  }

  /** It counts as busy until `then` has run. */
  publish(changes: Changes, then?: () => void): Promise<void> {
    this.#waiting.push(changes)
    this.#unfinished++
    const done = this.#round()
      .then(then)
      .finally(() => {
        this.#unfinished--
      })
    this.#last = done.catch(logFailedCommit)
    return done
  }

  /** For an owner that has been replaced. */
  stop(): void {
    this.#stopped.abort()
  }
}
