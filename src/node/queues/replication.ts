import type { Mesh } from '../../mesh/mesh.js'
import { QUEUES, Unanswered } from '../../mesh/requests.js'
import { MIB, PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Ask, Ownership } from '../../protocol/messages/queue.js'
import { rendezvousOrder } from '../../protocol/queues/ids.js'
import { inOrderOfCopying, inputsFile, jobOfFile } from './files.js'
import type { QueueReplica } from './replica.js'

export const PIECE_BYTES = 4 * MIB
const MAX_PIECES = 256
const AVOID_SILENT_MS = 5000
const AVOID_REFUSING_MS = 30_000
const MAX_REMEMBERED_REMOVALS = 10_000

export interface ReplicationHooks {
  /** A round begins. The returned function is called when all that had been written by then is on both disks. */
  onRound(): () => void
  onClaim(claim: Ownership): void
  /** Files of these jobs have come from another copy. */
  onMerged(jobs: Set<string>): void
}

/** Keeps a second node's copy of an owned queue as long as this node's, and takes in what other copies have. */
export class Replication {
  /** Why the last node that was asked would not keep a copy. */
  refusal: Error | undefined
  /** The backup's files, once it has said what it has. */
  #remote: Map<string, number> | undefined
  #sentSerial = -1
  readonly #changed = new Set<string>()
  readonly #toRemove = new Set<string>()
  /** So that a copy which missed a removal does not bring the job back. */
  readonly #removed = new Set<string>()
  readonly #avoidUntilMs = new Map<string, number>()
  readonly #stopped = new AbortController()
  #current: Promise<unknown> = Promise.resolve()
  #next: Promise<void> | undefined
  #rounds = 0

  constructor(
    private readonly mesh: Mesh,
    private readonly replica: QueueReplica,
    private readonly hooks: ReplicationHooks
  ) {
    replica.files.onChange = file => this.#changed.add(file).add(inputsFile(jobOfFile(file)))
  }

  /** The node that has the second copy, if one is up to date and in touch. */
  get backup(): string | undefined {
    const { backup } = this.replica.claim
    return this.#remote && backup && this.mesh.nodes.has(backup) ? backup : undefined
  }

  /** Whether a round would do anything that no write has asked for. */
  get isBehind(): boolean {
    if (this.#rounds > 0) return false
    return this.backup
      ? this.#sentSerial !== this.replica.claim.serial || this.#toRemove.size > 0
      : this.#choose() !== undefined
  }

  /** Resolves when all that has been written is on this disk and, if any other node will take it, on a second. */
  commit(): Promise<void> {
    if (this.#next) return this.#next
    this.#rounds++
    const round = this.#current.then(async () => {
      this.#next = undefined
      const onCommitted = this.hooks.onRound()
      await Promise.all([this.replica.files.sync(), this.#push()])
      this.#throwIfStopped()
      onCommitted()
    })
    this.#current = round.catch(() => {}).then(() => this.#rounds--)
    return (this.#next = round)
  }

  remove(job: string): void {
    this.replica.files.remove(job)
    this.#toRemove.add(job)
    this.#removed.add(job)
    if (this.#removed.size > MAX_REMEMBERED_REMOVALS) this.#removed.delete(this.#removed.values().next().value!)
  }

  /** A job that is sent again after a removal is wanted after all. */
  readmit(job: string): void {
    this.#removed.delete(job)
  }

  amend(change: Partial<Ownership>): void {
    const { claim } = this.replica
    if (!this.#stopped.signal.aborted) this.replica.setClaim({ ...claim, ...change, serial: claim.serial + 1 })
  }

  /** Takes in all that this node has and we lack. With `asBackup`, it first gets the function. Returns its files. */
  async merge(peerId: string, asBackup = false): Promise<Map<string, number>> {
    const { files, id: queue, terms } = this.replica
    const { signal } = this.#stopped
    const answer = await QUEUES.request(
      this.mesh,
      peerId,
      'keep',
      { claim: this.replica.claim, terms: asBackup ? terms : undefined },
      signal
    )
    this.#hear(answer.claim)
    const sizes = new Map(answer.files)
    const merged = new Set<string>()
    try {
      for (const file of inOrderOfCopying(sizes.keys())) {
        if (this.#removed.has(jobOfFile(file))) this.#toRemove.add(jobOfFile(file))
        for (let offset; (offset = files.sizeOf(file)) < sizes.get(file)! && !this.#removed.has(jobOfFile(file));) {
          const { bytes } = await QUEUES.request(this.mesh, peerId, 'fetch', { queue, file, offset }, signal)
          if (bytes.length === 0 || !files.extend(file, offset, bytes)) break
          merged.add(jobOfFile(file))
        }
      }
    } finally {
      if (merged.size > 0 && !signal.aborted) this.hooks.onMerged(merged)
    }
    return sizes
  }

  stop(): void {
    this.#stopped.abort(new Unanswered('this node no longer owns the queue'))
    this.replica.files.onChange = undefined
  }

  #throwIfStopped(): void {
    this.#stopped.signal.throwIfAborted()
  }

  #hear(claim: Ownership): void {
    this.hooks.onClaim(claim)
    this.#throwIfStopped()
  }

  #choose(): string | undefined {
    const willing = [...this.mesh.nodes.values()]
      .filter(node => node.protocol === PROTOCOL_VERSION && node.state !== 'leaving')
      .map(node => node.peerId)
      .filter(peerId => performance.now() >= (this.#avoidUntilMs.get(peerId) ?? 0))
    const { backup } = this.replica.claim
    return backup && willing.includes(backup) ? backup : rendezvousOrder(this.replica.id, willing)[0]
  }

  async #push(): Promise<void> {
    for (let backup = this.#choose(); backup; backup = this.#choose()) {
      try {
        if (backup !== this.backup) await this.#enlist(backup)
        await this.#send(backup, this.#remote!)
        return (this.refusal = undefined)
      } catch (error) {
        this.#throwIfStopped()
        const isSilent = error instanceof Unanswered
        this.#remote = undefined
        this.#avoidUntilMs.set(backup, performance.now() + (isSilent ? AVOID_SILENT_MS : AVOID_REFUSING_MS))
        if (!isSilent) this.refusal = error as Error
      }
    }
    // Whoever becomes the backup says what it has.
    this.#remote = undefined
    this.#changed.clear()
    this.#toRemove.clear()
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

  async #enlist(peerId: string): Promise<void> {
    this.#remote = undefined
    const remote = await this.merge(peerId, true)
    if (this.replica.claim.backup !== peerId) this.amend({ backup: peerId })
    for (const [file] of this.replica.files.list()) this.#changed.add(file)
    this.#sentSerial = -1
    this.#remote = remote
  }

  async #send(peerId: string, remote: Map<string, number>): Promise<void> {
    const { files } = this.replica
    let removed = [...this.#toRemove]
    for (const file of removed.length > 0 ? remote.keys() : [])
      if (this.#toRemove.has(jobOfFile(file))) remote.delete(file)
    // Sizes are taken now, so that an ending never goes ahead of what was written before it.
    const sizes = inOrderOfCopying(this.#changed)
      .filter(file => files.journalsOf(jobOfFile(file)).length > 0)
      .map(file => [file, files.sizeOf(file)] as const)
    this.#changed.clear()
    this.#toRemove.clear()
    let [pieces, bytes]: [Ask<'append'>['pieces'], number] = [[], 0]
    const flush = async (): Promise<void> => {
      const { claim } = this.replica
      this.#hear(
        (await QUEUES.request(this.mesh, peerId, 'append', { claim, pieces, removed }, this.#stopped.signal)).claim
      )
      this.#sentSerial = claim.serial
      ;[pieces, bytes, removed] = [[], 0, []]
    }
    for (const [file, size] of sizes) {
      for (let offset; (offset = remote.get(file) ?? 0) < Math.min(size, files.sizeOf(file));) {
        const piece = files.read(file, offset, Math.min(size - offset, PIECE_BYTES))
        if (piece.length === 0) break
        remote.set(file, offset + piece.length)
        if (pieces.push([file, offset, piece]) >= MAX_PIECES || (bytes += piece.length) >= PIECE_BYTES) await flush()
      }
    }
    if (pieces.length + removed.length > 0 || this.#sentSerial !== this.replica.claim.serial) await flush()
  }
}
