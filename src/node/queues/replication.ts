import { coalesce } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES, Unanswered } from '../../mesh/requests.js'
import { MIB, PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Ask, Ownership } from '../../protocol/messages/queue.js'
import { rendezvousOrder } from '../../protocol/queues/ids.js'
import { inOrderOfCopying, inputsFile, jobOfFile } from './files.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

export const PIECE_BYTES = 4 * MIB
const MAX_PIECES = 256
const AVOID_SILENT_MS = 5000
const AVOID_REFUSING_MS = 30_000
const MAX_REMEMBERED_REMOVALS = 10_000

export type Piece = Ask<'append'>['pieces'][number]

/** The size of each file of a replica, by name. */
type Sizes = Map<string, number>

export interface ReplicationHooks {
  /** A round begins. The returned function is called when all that had been written by then is on both disks. */
  onRound(): () => void
  /** Another node has said this of the queue. If it names a later owner, this one is stopped at once. */
  onOwnership(ownership: Ownership): void
  /** Files of these jobs have come from another replica. */
  onMerged(jobs: Set<string>): void
}

/** Keeps a second node's replica of an owned queue as long as this node's, and takes in what other replicas have. */
export class Replication {
  /** Why the last node that was asked would not keep a replica. */
  refusal: Error | undefined
  /** The backup's files, with what is on its way there. Undefined until it has said what it has, and after it fails. */
  #remote: Sizes | undefined
  /** The `serial` of the last ownership that the backup has taken; -1 for none. */
  #sentSerial = -1
  /** The files that may be longer here than on the backup. */
  readonly #changed = new Set<string>()
  /** The jobs whose removal the backup has yet to be told of. */
  readonly #toRemove = new Set<string>()
  /** The latest removals, oldest first, so that a replica which missed one does not bring the job back. */
  readonly #removed = new Set<string>()
  /** By peer id: when a node that failed as the backup may be tried again. */
  readonly #avoidUntilMs = new Map<string, number>()
  readonly #stopped = new AbortController()
  readonly #nextRound = coalesce(() => this.#round())
  /** A round has been asked for and has not begun. */
  #isRoundWaiting = false
  #isInRound = false

  constructor(
    private readonly mesh: Mesh,
    private readonly replica: QueueReplica,
    private readonly hooks: ReplicationHooks
  ) {
    replica.files.onChange = file => {
      this.#changed.add(file)
      // A job's inputs are not sent until it has a journal.
      this.#changed.add(inputsFile(jobOfFile(file)))
    }
  }

  /** The node that has the second replica, if one is up to date and in touch. */
  get backup(): string | undefined {
    const { backup } = this.replica.ownership
    const isInTouch = backup !== undefined && this.mesh.nodes.has(backup)
    return isInTouch && this.#remote ? backup : undefined
  }

  /** Whether a round would do anything that no write has asked for. */
  get isBehind(): boolean {
    if (this.#isRoundWaiting || this.#isInRound) return false
    if (!this.backup) return this.#choose() !== undefined
    return this.#sentSerial !== this.replica.ownership.serial || this.#toRemove.size > 0
  }

  /**
   * Resolves when all that has been written is on this disk and, if any other node will take it, on a second.
   * A failure is logged here, so a caller need not wait for it.
   */
  commit(): Promise<void> {
    const round = this.#nextRound()
    if (!this.#isRoundWaiting) round.catch(debug.swallow('queue %s: a round of replication failed', this.replica.id))
    this.#isRoundWaiting = true
    return round
  }

  remove(job: string): void {
    this.replica.files.remove(job)
    this.#toRemove.add(job)
    this.#removed.add(job)
    for (const oldest of this.#removed) {
      if (this.#removed.size <= MAX_REMEMBERED_REMOVALS) break
      this.#removed.delete(oldest)
    }
  }

  /** A job that is sent again after a removal is wanted after all. */
  readmit(job: string): void {
    this.#removed.delete(job)
  }

  amend(change: Partial<Ownership>): void {
    if (this.#stopped.signal.aborted) return
    const { ownership } = this.replica
    this.replica.setOwnership({ ...ownership, ...change, serial: ownership.serial + 1 })
  }

  /** Takes in all that this node has and we lack. With `asBackup`, it first gets the function. Returns its files. */
  async merge(peerId: string, asBackup = false): Promise<Sizes> {
    const { files, id: queue, terms, ownership } = this.replica
    const { signal } = this.#stopped
    const ask = { claim: ownership, terms: asBackup ? terms : undefined }
    const answer = await QUEUES.request(this.mesh, peerId, 'keep', ask, signal)
    this.#hear(answer.claim)
    const sizes = new Map(answer.files)
    const merged = new Set<string>()
    try {
      for (const file of inOrderOfCopying(sizes.keys())) {
        const job = jobOfFile(file)
        const size = sizes.get(file) ?? 0
        if (this.#removed.has(job)) this.#toRemove.add(job)
        while (files.sizeOf(file) < size && !this.#removed.has(job)) {
          const offset = files.sizeOf(file)
          const { bytes } = await QUEUES.request(this.mesh, peerId, 'fetch', { queue, file, offset }, signal)
          if (bytes.length === 0) break
          const fits = files.extend(file, offset, bytes)
          if (!fits) break
          merged.add(job)
        }
      }
    } finally {
      if (merged.size > 0 && !signal.aborted) {
        debug('queue %s: took in more of %d jobs from the replica on %s', queue, merged.size, peerId)
        this.hooks.onMerged(merged)
      }
    }
    return sizes
  }

  /** A silent node may still count as linked, and trying it would hold everything up. */
  avoid(peerId: string): void {
    this.#avoidUntilMs.set(peerId, performance.now() + 2 * AVOID_SILENT_MS)
  }

  /** For a new job, which should not be turned away for a refusal that may no longer hold. */
  forgetRefusals(): void {
    if (this.refusal) this.#avoidUntilMs.clear()
    this.refusal = undefined
  }

  stop(): void {
    this.#stopped.abort(new Unanswered('this node no longer owns the queue'))
    this.replica.files.onChange = undefined
  }

  #throwIfStopped(): void {
    this.#stopped.signal.throwIfAborted()
  }

  #hear(ownership: Ownership): void {
    this.hooks.onOwnership(ownership)
    this.#throwIfStopped()
  }

  /** The node that should be the backup: the present one for as long as it will do. */
  #choose(): string | undefined {
    const willing = [...this.mesh.nodes.values()]
      .filter(node => node.protocol === PROTOCOL_VERSION && node.state !== 'leaving')
      .map(node => node.peerId)
      .filter(peerId => performance.now() >= (this.#avoidUntilMs.get(peerId) ?? 0))
    const { backup } = this.replica.ownership
    return backup && willing.includes(backup) ? backup : rendezvousOrder(this.replica.id, willing)[0]
  }

  async #round(): Promise<void> {
    this.#isRoundWaiting = false
    this.#isInRound = true
    try {
      const onCommitted = this.hooks.onRound()
      await Promise.all([this.replica.files.sync(), this.#push()])
      this.#throwIfStopped()
      onCommitted()
    } finally {
      this.#isInRound = false
    }
  }

  /** Brings the backup up to date, trying one node after another. If none will do, the queue goes on without one. */
  async #push(): Promise<void> {
    for (let backup = this.#choose(); backup; backup = this.#choose()) {
      try {
        const known = backup === this.backup ? this.#remote : undefined
        await this.#send(backup, known ?? (await this.#enlist(backup)))
        this.refusal = undefined
        return
      } catch (error) {
        this.#throwIfStopped()
        debug('queue %s: giving up on %s as its backup: %s', this.replica.id, backup, error)
        const isSilent = error instanceof Unanswered
        this.#remote = undefined
        this.#avoidUntilMs.set(backup, performance.now() + (isSilent ? AVOID_SILENT_MS : AVOID_REFUSING_MS))
        if (!isSilent) this.refusal = error as Error
      }
    }
    if (this.#remote) debug('queue %s: its backup has left, and no other node can be one', this.replica.id)
    // Whoever becomes the backup says what it has.
    this.#remote = undefined
    this.#changed.clear()
    this.#toRemove.clear()
  }

  /** Makes that node the backup, and returns what it has. */
  async #enlist(peerId: string): Promise<Sizes> {
    this.#remote = undefined
    const remote = await this.merge(peerId, true)
    if (this.replica.ownership.backup !== peerId) this.amend({ backup: peerId })
    debug('queue %s: its backup is %s', this.replica.id, peerId)
    for (const [file] of this.replica.files.list()) this.#changed.add(file)
    this.#sentSerial = -1
    this.#remote = remote
    return remote
  }

  /** Sends the removals, what `remote` lacks of the changed files, and the ownership. */
  async #send(peerId: string, remote: Sizes): Promise<void> {
    const { files } = this.replica
    let removed = [...this.#toRemove]
    if (removed.length > 0) {
      for (const file of remote.keys()) if (this.#toRemove.has(jobOfFile(file))) remote.delete(file)
    }
    // Sizes are taken now, so that an ending never goes ahead of what was written before it.
    const sizes = inOrderOfCopying(this.#changed)
      .filter(file => files.journalsOf(jobOfFile(file)).length > 0)
      .map(file => [file, files.sizeOf(file)] as const)
    this.#changed.clear()
    this.#toRemove.clear()
    let pieces: Piece[] = []
    let bytes = 0
    const flush = async (): Promise<void> => {
      await this.#append(peerId, pieces, removed)
      pieces = []
      bytes = 0
      removed = []
    }
    for (const [file, size] of sizes) {
      for (let offset = remote.get(file) ?? 0; offset < size;) {
        const piece = files.read(file, offset, Math.min(size - offset, PIECE_BYTES))
        // Its job has been removed meanwhile.
        if (piece.length === 0) break
        pieces.push([file, offset, piece])
        bytes += piece.length
        offset += piece.length
        remote.set(file, offset)
        if (pieces.length >= MAX_PIECES || bytes >= PIECE_BYTES) await flush()
      }
    }
    const hasMore = pieces.length > 0 || removed.length > 0 || this.#sentSerial !== this.replica.ownership.serial
    if (hasMore) await flush()
  }

  async #append(peerId: string, pieces: Piece[], removed: string[]): Promise<void> {
    const { ownership } = this.replica
    const ask = { claim: ownership, pieces, removed }
    const answer = await QUEUES.request(this.mesh, peerId, 'append', ask, this.#stopped.signal)
    this.#hear(answer.claim)
    this.#sentSerial = ownership.serial
  }
}
