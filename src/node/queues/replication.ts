import { coalesce } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES, Unanswered } from '../../mesh/requests.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Ask, Ownership, Standing } from '../../protocol/messages/queue.js'
import { rendezvousOrder } from '../../protocol/queues/ids.js'
import { afterMerge, isHeld } from '../../protocol/queues/standing.js'
import { inOrderOfCopying, inputsFile, jobOfFile } from './files.js'
import { PIECE_BYTES } from './record-file.js'
import { pullFile } from './repairs.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

const MAX_PIECES = 256
const AVOID_SILENT_MS = 5000
const AVOID_REFUSING_MS = 30_000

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
  /** Another replica has this job as discarded. */
  onDiscarded(job: string): void
  /** Learns that node's deployments and directory, which a held replica needs before it goes on. */
  catchUpWith(peerId: string): Promise<void>
  /** The nodes that are known to have a later generation of the queue. */
  successors(): string[]
  /** Whether that node is linked, and is not leaving. */
  isStaying(peerId: string): boolean
}

/** Keeps a second node's replica of an owned queue as long as this node's, and takes in what other replicas have. */
export class Replication {
  /** Why the last node that was asked would not keep a replica. */
  refusal: Error | undefined
  /** This node and its backup are both leaving, and neither goes on without the other. Nothing unsets it. */
  isClosed = false
  /** The backup's files, with what is on its way there. Undefined until it has said what it has, and after it fails. */
  #remote: Sizes | undefined
  /** What the backup has last taken. Undefined for a new one. */
  #sent: { serial: number; standing: Standing; isClosed: boolean } | undefined
  /** The files that may be longer here than on the backup. */
  readonly #changed = new Set<string>()
  /** The jobs whose removal the backup has yet to be told of. */
  readonly #toRemove = new Set<string>()
  /** The nodes whose replicas have been taken in under this term, and this node. */
  readonly #merged: Set<string>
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
    this.#merged = new Set([mesh.peerId])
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
    const canBeRelieved = !this.hooks.isStaying(this.backup) && this.#choose() !== this.backup
    return canBeRelieved || this.#hasNews() || this.#toRemove.size > 0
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
  }

  /** A node that has connected anew may have restarted, and lost files meanwhile. */
  onLinked(peerId: string): void {
    this.#avoidUntilMs.delete(peerId)
    if (peerId === this.replica.ownership.backup) this.#remote = undefined
  }

  amend(change: Partial<Ownership>, standing?: Standing): void {
    if (this.#stopped.signal.aborted) return
    const { ownership } = this.replica
    this.replica.update({ ownership: { ...ownership, ...change, serial: ownership.serial + 1 }, standing })
  }

  /** Takes in all that this node has and we lack. With `asBackup`, it first gets the function. Returns its files. */
  async merge(peerId: string, asBackup = false): Promise<Sizes> {
    const { replica } = this
    const { signal } = this.#stopped
    const ask = { claim: replica.ownership, terms: asBackup ? replica.terms : undefined }
    const theirs = await QUEUES.request(this.mesh, peerId, 'keep', ask, signal)
    this.#hear(theirs.claim)
    if (isHeld(replica.standing)) await this.hooks.catchUpWith(peerId)
    this.#throwIfStopped()
    // The jobs of a held replica must not start as they come in.
    const isLaterAndHeld = isHeld(theirs.standing) && theirs.standing.generation > replica.standing.generation
    if (isLaterAndHeld) replica.update({ standing: { ...replica.standing, awaits: [peerId] } })
    for (const job of theirs.discarded) if (!replica.removals.has(job)) this.hooks.onDiscarded(job)
    const sizes = new Map(theirs.files)
    const grown = new Set<string>()
    try {
      for (const file of inOrderOfCopying(sizes.keys())) {
        const job = jobOfFile(file)
        if (replica.removals.has(job)) this.#toRemove.add(job)
        else if (replica.files.sizeOf(file) < (sizes.get(file) ?? 0)) {
          grown.add(job)
          await pullFile(this.mesh, peerId, replica, file, signal)
        }
      }
      // A hold must not end on the disk before what ends it is there.
      if (isHeld(replica.standing)) await replica.files.sync()
      this.#throwIfStopped()
      this.#merged.add(peerId)
      const merge = { peerId, theirs: theirs.standing, merged: this.#merged, successors: this.hooks.successors() }
      replica.update({ standing: afterMerge(replica.standing, merge) })
    } finally {
      if (grown.size > 0 && !signal.aborted) {
        debug('queue %s: took in more of %d jobs from the replica on %s', replica.id, grown.size, peerId)
        this.hooks.onMerged(grown)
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

  /** The node that should be the backup: the present one for as long as it will do, and while it leaves if no other will. */
  #choose(): string | undefined {
    const willing = [...this.mesh.nodes.values()]
      .filter(node => node.protocol === PROTOCOL_VERSION)
      .map(node => node.peerId)
      .filter(peerId => performance.now() >= (this.#avoidUntilMs.get(peerId) ?? 0))
    const staying = willing.filter(peerId => this.hooks.isStaying(peerId))
    const { backup } = this.replica.ownership
    if (backup && staying.includes(backup)) return backup
    return rendezvousOrder(this.replica.id, staying)[0] ?? willing.find(peerId => peerId === backup)
  }

  /** Whether the backup has yet to be told of a change other than to the files. */
  #hasNews(): boolean {
    const { ownership, standing } = this.replica
    const sent = this.#sent
    return sent?.serial !== ownership.serial || sent.standing !== standing || sent.isClosed !== this.isClosed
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
        if (!isSilent && this.hooks.isStaying(backup)) this.refusal = error as Error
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
    const { ownership, standing } = this.replica
    // A held replica is no more up to date for having been copied.
    const generation = standing.generation + (isHeld(standing) ? 0 : 1)
    if (ownership.backup !== peerId) this.amend({ backup: peerId }, { ...standing, generation })
    debug('queue %s: its backup is %s', this.replica.id, peerId)
    for (const [file] of this.replica.files.list()) this.#changed.add(file)
    this.#sent = undefined
    this.#remote = remote
    return remote
  }

  /** Sends the removals, what `remote` lacks of the changed files, the ownership and the standing. */
  async #send(peerId: string, remote: Sizes): Promise<void> {
    const { files, removals, standing } = this.replica
    const level = { standing, isClosed: this.isClosed }
    let removed = [...this.#toRemove]
    let discarded = this.#sent ? removed.filter(job => removals.has(job)) : removals.all()
    if (removed.length > 0) {
      for (const file of remote.keys()) if (this.#toRemove.has(jobOfFile(file))) remote.delete(file)
    }
    // Sizes are taken now, so that an ending never goes ahead of what was written before it.
    const sizes = inOrderOfCopying(this.#changed)
      .filter(file => files.wasAdmitted(jobOfFile(file)))
      .map(file => [file, files.sizeOf(file)] as const)
    this.#changed.clear()
    this.#toRemove.clear()
    let pieces: Piece[] = []
    let bytes = 0
    const flush = async (isLast: boolean): Promise<void> => {
      const { ownership: claim } = this.replica
      const ask = { claim, pieces, removed, discarded, level: isLast ? level : undefined }
      const answer = await QUEUES.request(this.mesh, peerId, 'append', ask, this.#stopped.signal)
      this.#hear(answer.claim)
      if (isLast) this.#sent = { serial: claim.serial, ...level }
      pieces = []
      bytes = 0
      removed = []
      discarded = []
    }
    for (const [file, size] of sizes) {
      for (const [offset, records] of this.#piecesOf(file, remote.get(file) ?? 0, size)) {
        const isFull = pieces.length >= MAX_PIECES || (pieces.length > 0 && bytes + records.length > PIECE_BYTES)
        if (isFull) await flush(false)
        pieces.push([file, offset, records])
        bytes += records.length
        remote.set(file, offset + records.length)
      }
    }
    if (pieces.length > 0 || removed.length > 0 || this.#hasNews()) await flush(true)
  }

  /** Ends early if the job is removed or the file is damaged. Damage is never sent. */
  *#piecesOf(name: string, from: number, to: number): Generator<[offset: number, records: Buffer]> {
    const file = this.replica.files.get(name)
    for (let offset = from; file && offset < Math.min(to, file.size);) {
      const records = file.piece(offset, to)
      if (records.length > 0) yield [offset, records]
      const isTheirsCutWithinRecord = records.length === 0 && offset > 0 && offset === from && offset < file.size
      if (isTheirsCutWithinRecord) yield* this.#piecesOf(name, 0, to)
      if (records.length === 0) return
      offset += records.length
    }
  }
}
