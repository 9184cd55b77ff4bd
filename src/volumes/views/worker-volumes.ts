import { chmodSync, mkdirSync, renameSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { decodeCbor, encodeCbor } from '../../protocol/cbor.js'
import { errorToPlain, ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import type { Report } from '../../protocol/messages/lease.js'
import type { Attachment } from '../../protocol/messages/volume.js'
import { answerFile, type Load, type VolumeAnswer, VolumeAsk, VOLUMES_DIR } from '../../protocol/messages/worker.js'
import { newId } from '../../protocol/queues/ids.js'
import { draftName } from '../files/copy-in.js'

const debug = debugFor('volume')

export interface Mount {
  source: string
  target: string
}

export interface VolumeJob {
  attachments: Attachment[]
  inContainer: boolean
  isPool: boolean
  /** Outside a container: the volume whose path in the function's code is this node's `--shared-dir`. */
  direct?: Attachment
}

/** Where a worker's volumes are kept: in views, or in a folder that all machines mount. */
export interface Storage {
  /** What a worker writes is in the volume at once. */
  readonly isInPlace: boolean
  /** Those that a container needs besides its own volumes. */
  readonly mounts: Mount[]
  /** Makes the volume's folder if need be. `inContainer` is its path there, unless it has a mount of its own. */
  place(volume: string, lazy: boolean): { dir: string; inContainer: string }
  handle(ask: VolumeAsk, signal: AbortSignal): Promise<unknown>
  /** The files of the shard's calls that have replicas, and have not gone with earlier results. */
  takeChanges?(shard: number): Uint8Array | undefined
  onShardEnded?(shard: number): void
  /** Its calls are being stopped. */
  fence?(): void
  close?(): void
}

export interface WorkerHooks {
  send(payload: Uint8Array): void
  /** The shard's call waits for us, which does not count against its time. */
  onHeldUp(shard: number, isHeldUp: boolean): void
  /** This node cannot give the job its volume, and another may. */
  decline(reason: string): void
}

/** The daemon's side of one worker's volumes. */
export class WorkerVolumes {
  readonly mounts: Mount[] = []
  readonly storage: Storage
  /** The worker's own folder, with its views and the answers that it looks for. */
  readonly #dir: string
  /** By volume: its path in the container, if it has a mount of its own. */
  readonly #paths = new Map<string, string>()
  readonly #closed = new AbortController()
  /** The questions that are being answered, which `close` waits for. */
  readonly #underWay = new Set<Promise<unknown>>()

  constructor(
    private readonly workDir: string,
    private readonly job: VolumeJob,
    storageIn: (dir: string) => Storage
  ) {
    this.#dir = join(workDir, `worker-${newId()}`)
    mkdirSync(this.#dir, { recursive: true })
    chmodSync(this.#dir, 0o755)
    this.storage = storageIn(this.#dir)
    if (!job.inContainer) return
    this.mounts.push({ source: this.#dir, target: VOLUMES_DIR }, ...this.storage.mounts)
    for (const { name, lazy, at } of job.attachments) {
      if (at === undefined) continue
      this.mounts.push({ source: this.storage.place(name, lazy).dir, target: at })
      this.#paths.set(name, at)
    }
  }

  get load(): Load['volumes'] {
    const { attachments, inContainer, isPool, direct } = this.job
    const mountedOutside = direct ? [direct] : []
    return {
      dir: inContainer ? VOLUMES_DIR : this.#dir,
      inContainer,
      isPool,
      isInPlace: this.storage.isInPlace,
      mounted: inContainer ? attachments.filter(one => one.at) : mountedOutside
    }
  }

  /** Throws at what our own worker would not send. */
  handle(payload: Uint8Array, hooks: WorkerHooks): void {
    const ask = validate(VolumeAsk, decodeCbor(payload, MAX_HEADER_DEPTH))
    const heldUpShard = ['open', 'refresh', 'settle', 'keep'].includes(ask.op) ? ask.shard : undefined
    if (heldUpShard !== undefined) hooks.onHeldUp(heldUpShard, true)
    const answering: Promise<unknown> = this.#answer(ask)
      .then(
        value => this.#send(ask, { id: ask.id, value }, hooks),
        (error: unknown) => {
          const isThisNodesFault = error instanceof ResourceExhaustedError && ['open', 'refresh'].includes(ask.op)
          if (isThisNodesFault) hooks.decline(error.message)
          else this.#send(ask, { id: ask.id, error: errorToPlain(error) }, hooks)
        }
      )
      .catch((error: unknown) => {
        debug("cannot answer a worker's %s: %s", ask.op, error)
        if (!this.#closed.signal.aborted) hooks.decline(errorToPlain(error).message)
      })
      .finally(() => {
        this.#underWay.delete(answering)
        if (heldUpShard !== undefined) hooks.onHeldUp(heldUpShard, false)
      })
    this.#underWay.add(answering)
  }

  /** Results take the files of their calls along to the owner. */
  withChanges(report: Report): Report {
    if (report.type !== 'results') return report
    const changes = this.storage.takeChanges?.(report.shard)
    if (!changes) return report
    return { ...report, payload: Buffer.concat([report.payload, changes]), changesBytes: changes.length }
  }

  /** Once nothing of the worker runs any more. */
  async close(): Promise<void> {
    this.#closed.abort()
    await Promise.all(this.#underWay)
    this.storage.close?.()
    await rm(this.#dir, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', this.#dir))
  }

  async #answer(ask: VolumeAsk): Promise<unknown> {
    const { signal } = this.#closed
    if (ask.op !== 'open') return this.storage.handle(ask, signal)
    const placed = this.storage.place(ask.volume, ask.lazy)
    await this.storage.handle(ask, signal)
    if (!this.job.inContainer) return placed.dir
    return this.#paths.get(ask.volume) ?? placed.inContainer
  }

  /** `path` is synchronous, so its worker reads no message, and looks for a file instead. */
  #send(ask: VolumeAsk, answer: VolumeAnswer, hooks: WorkerHooks): void {
    if (ask.op !== 'open' || !ask.blocks) return hooks.send(encodeCbor(answer))
    const draft = join(this.workDir, draftName())
    writeFileSync(draft, JSON.stringify(answer))
    chmodSync(draft, 0o644)
    renameSync(draft, join(this.#dir, answerFile(ask.id)))
  }
}
