import { existsSync, mkdirSync, rmSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import { replaceFile, syncFolder } from '../../machine/disk.js'
import { writeError } from '../../machine/home/stored-file.js'
import { Ownership, Standing, Terms } from '../../protocol/messages/queue.js'
import { newId } from '../../protocol/queues/ids.js'
import { QueueFiles } from './files.js'
import { Removals } from './removals.js'
import { ReplicaBlobs } from './replica-blobs.js'
import { SealedFile } from './sealed-file.js'
import type { Space } from './space.js'

const debug = debugFor('queue')

/** Starts the name of a folder that is being made or removed. */
export const DRAFT = 'draft-'

/** What `claim.json` holds. */
export interface Claim {
  ownership: Ownership
  standing: Standing
}

/** Version 1 has no standing. */
const StoredClaim = v.object({ ...Ownership.entries, standing: v.optional(Standing, { generation: 1, awaits: [] }) })

const termsFile = (dir: string): SealedFile<{ terms: Terms }> =>
  new SealedFile(join(dir, 'terms.json'), 2, v.object({ terms: Terms }))
const claimFile = (dir: string): SealedFile<v.InferOutput<typeof StoredClaim>> =>
  new SealedFile(join(dir, 'claim.json'), 2, StoredClaim)

function readClaim(dir: string): Claim | undefined {
  const stored = claimFile(dir).read()
  if (!stored) return undefined
  const { standing, ...ownership } = stored.content
  return ownership.queue === basename(dir) ? { ownership, standing } : undefined
}

/** This node's replica of one queue: a folder with the function, its packages and its jobs. */
export class QueueReplica {
  readonly id: string
  readonly files: QueueFiles
  readonly blobs: ReplicaBlobs
  readonly removals: Removals
  /** The highest that this node has heard of or made. Only `update` changes it. */
  ownership: Ownership
  /** Whether other nodes have gone on without this replica. Only `update` changes it, and then to another object. */
  standing: Standing
  isRemoved = false

  /** Undefined if its terms are lost, unless `spare` has them from another node. `ifLost` stands in for its claim. */
  static open(dir: string, space: Space, spare: { terms?: Terms; ifLost(): Claim }): QueueReplica | undefined {
    const claim = readClaim(dir)
    const terms = termsFile(dir).read()?.content.terms ?? spare.terms
    if (!terms) return undefined
    const replica = new QueueReplica(dir, terms, claim ?? spare.ifLost(), space)
    replica.files.load()
    replica.removals.load()
    replica.restoreNotes()
    return replica
  }

  /** `fill` puts the blobs in place. The folder appears whole or not at all. */
  static async create(
    dir: string,
    terms: Terms,
    claim: Claim,
    space: Space,
    fill: (blobs: ReplicaBlobs) => Promise<void>
  ): Promise<QueueReplica> {
    const draft = join(dirname(dir), DRAFT + newId())
    try {
      mkdirSync(draft, { recursive: true, mode: 0o700 })
      await fill(new ReplicaBlobs(draft, terms))
      termsFile(draft).write({ terms })
      claimFile(draft).write({ ...claim.ownership, standing: claim.standing })
      await syncFolder(draft)
      replaceFile(draft, dir)
      await Promise.all([dirname(dir), dirname(dirname(dir))].map(syncFolder))
    } catch (error) {
      rmSync(draft, { recursive: true, force: true })
      throw (error as { syscall?: string }).syscall ? writeError(dir, error) : error
    }
    return new QueueReplica(dir, terms, claim, space)
  }

  private constructor(
    private readonly dir: string,
    readonly terms: Terms,
    claim: Claim,
    private readonly space: Space
  ) {
    this.id = basename(dir)
    this.ownership = claim.ownership
    this.standing = claim.standing
    this.files = new QueueFiles(dir, space)
    this.blobs = new ReplicaBlobs(dir, terms)
    this.removals = new Removals(dir)
    for (const blob of this.blobs.all.values()) space.addBlobUser(blob)
  }

  get isDamaged(): boolean {
    return this.files.damaged.size + this.blobs.damaged.size > 0
  }

  /** A new term must be on the disk before anything is written under it. For other changes, a full disk is no reason to stop. */
  update({ ownership = this.ownership, standing = this.standing }: Partial<Claim>): void {
    const isSameStanding = isDeepStrictEqual(standing, this.standing)
    if (this.isRemoved || (ownership === this.ownership && isSameStanding)) return
    const file = claimFile(this.dir)
    if (ownership.term === this.ownership.term) file.writeIfPossible({ ...ownership, standing })
    else file.write({ ...ownership, standing })
    this.ownership = ownership
    if (!isSameStanding) this.standing = standing
  }

  /** Writes the terms and the claim anew from memory, where the disk has lost them or has an earlier version. */
  restoreNotes(): void {
    if (!termsFile(this.dir).read()?.isSealed) {
      debug('queue %s: writing its terms anew', this.id)
      termsFile(this.dir).writeIfPossible({ terms: this.terms })
    }
    if (!claimFile(this.dir).read()?.isSealed) {
      debug('queue %s: writing its claim anew', this.id)
      claimFile(this.dir).writeIfPossible({ ...this.ownership, standing: this.standing })
    }
  }

  remove(): void {
    this.isRemoved = true
    for (const job of [...this.files.jobs.keys()]) this.files.remove(job)
    for (const blob of this.blobs.all.values()) this.space.removeBlobUser(blob)
    if (!existsSync(this.dir)) return
    // It is renamed first, so that a crash leaves no half of a queue.
    const doomed = join(dirname(this.dir), DRAFT + newId())
    replaceFile(this.dir, doomed)
    rmSync(doomed, { recursive: true, force: true })
  }
}
