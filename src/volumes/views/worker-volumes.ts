import { chmodSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { DiskNames, UnfitNameError, USUALLY_FOLDS } from '../../machine/platform/disk-names.js'
import type { Mount } from '../../machine/platform/namespaces.js'
import { decodeCbor, encodeCbor } from '../../protocol/cbor.js'
import { errorToPlain, ProtocolError, ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import type { Report } from '../../protocol/messages/lease.js'
import type { Attachment, Changes } from '../../protocol/messages/volume.js'
import {
  answerFile,
  type Load,
  type StorageAsk,
  type VolumeAnswer,
  VolumeAsk,
  VOLUMES_DIR
} from '../../protocol/messages/worker.js'
import { newId } from '../../protocol/queues/ids.js'
import { PROJECT } from '../../protocol/volume-names.js'
import { draftName } from '../files/copy-in.js'
import { type ProjectOnNode, ProjectStorage } from './project-storage.js'

const debug = debugFor('volume')

/** The time that a call waits for one of these is not its own. */
const HOLDING_UP = ['open', 'refresh', 'look', 'settle', 'keep', 'need', 'bring']
/** If the disk has no room for one of these, that of another node may have. */
const FILLING = ['open', 'refresh', 'show', 'need']

/** A folder of the worker's that has to be at a certain path. */
export interface Place {
  at: string
  dir: string
  /** Where the worker finds `dir` if it has no mount for it. */
  reachedAt: string
  isProject?: boolean
}

export interface VolumeJob {
  /** Those with an `at` get that path. */
  attachments: Attachment[]
  inContainer: boolean
  isPool: boolean
  /** Outside a container: the volume whose path in the function's code is this node's `--shared-dir`. */
  direct?: Attachment
  /** Given if its workers need copies of the script's folder. */
  project?: ProjectOnNode
}

/** Where a worker's volumes are kept: in views, or in a folder that all machines mount. */
export interface Storage {
  /** What a worker writes is in the volume at once. */
  readonly isInPlace: boolean
  /** Those that a container needs besides its own volumes. */
  readonly mounts: Mount[]
  /** Makes the volume's folder if need be. `inContainer` is its path there, unless it has a mount of its own. */
  place(volume: string, lazy: boolean): { dir: string; inContainer: string }
  handle(ask: StorageAsk, signal: AbortSignal): Promise<unknown>
  /** The files of the shard's calls that have replicas, and have not gone with earlier results. */
  takeChanges?(shard: number): Changes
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

/** The daemon's side of one worker's volumes, and of its copy of the script's folder. */
export class WorkerVolumes {
  /** What a container needs besides `places`. */
  readonly mounts: Mount[] = []
  readonly places: Place[] = []
  readonly #storage: Storage
  readonly #project: ProjectStorage | undefined
  /** The worker's own folder, with its views and the answers that it looks for. */
  readonly #dir: string
  /** By volume: its path in the container, if it has a mount of its own. */
  readonly #paths = new Map<string, string>()
  readonly #closed = new AbortController()
  /** The questions that are being answered, which `close` waits for. */
  readonly #underWay = new Set<Promise<unknown>>()
  #lastAnswer: string | undefined

  constructor(
    private readonly workDir: string,
    private readonly job: VolumeJob,
    storageIn: (dir: string) => Storage,
    notify: (shard: number | undefined, text: string) => void
  ) {
    this.#dir = join(workDir, `worker-${newId()}`)
    mkdirSync(this.#dir, { recursive: true })
    chmodSync(this.#dir, 0o755)
    this.#storage = storageIn(this.#dir)
    const { inContainer, project, direct } = job
    if (inContainer) this.mounts.push({ source: this.#dir, target: VOLUMES_DIR }, ...this.#storage.mounts)
    for (const { name, lazy, at } of job.attachments) {
      if (at === undefined || at === direct?.at) continue
      const placed = this.#place(name, lazy)
      this.places.push({ at, dir: placed.dir, reachedAt: inContainer ? placed.inContainer : placed.dir })
      if (inContainer) this.#paths.set(name, at)
    }
    if (!project) return
    const dir = join(this.#dir, PROJECT)
    this.#project = new ProjectStorage(dir, project, notify)
    const reachedAt = inContainer ? `${VOLUMES_DIR}/${PROJECT}` : dir
    this.places.push({ at: project.spec.root, dir, reachedAt, isProject: true })
  }

  get load(): Load['volumes'] {
    const { attachments, inContainer, isPool, direct } = this.job
    return {
      dir: inContainer ? VOLUMES_DIR : this.#dir,
      inContainer,
      isPool,
      isInPlace: this.#storage.isInPlace,
      mounted: attachments.filter(one => one.at),
      direct: direct?.name
    }
  }

  /** Throws at what our own worker would not send. */
  handle(payload: Uint8Array, hooks: WorkerHooks): void {
    const ask = validate(VolumeAsk, decodeCbor(payload, MAX_HEADER_DEPTH))
    const heldUpShard = HOLDING_UP.includes(ask.op) ? ask.shard : undefined
    if (heldUpShard !== undefined) hooks.onHeldUp(heldUpShard, true)
    const answering: Promise<unknown> = this.#answer(ask)
      .then(
        value => this.#send(ask, { id: ask.id, value }, hooks),
        (error: unknown) => {
          const lacksRoom = error instanceof ResourceExhaustedError && FILLING.includes(ask.op)
          const isThisNodesFault = lacksRoom || error instanceof UnfitNameError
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
    const receipts = this.#project?.takeReceipts(report.shard) ?? []
    const changes = [...(this.#storage.takeChanges?.(report.shard) ?? []), ...receipts.flatMap(one => one.changes)]
    const deliveries = receipts.flatMap(one => one.deliveries)
    const delivered = deliveries.length > 0 ? { ...report, deliveries } : report
    if (changes.length === 0) return delivered
    const encoded = encodeCbor(changes)
    return { ...delivered, payload: Buffer.concat([report.payload, encoded]), changesBytes: encoded.length }
  }

  onShardEnded(shard: number): void {
    this.#storage.onShardEnded?.(shard)
    this.#project?.onShardEnded(shard)
  }

  /** Its calls are being stopped. */
  fence(): void {
    this.#storage.fence?.()
  }

  /** Once nothing of the worker runs any more. */
  async close(): Promise<void> {
    this.#closed.abort()
    await Promise.all(this.#underWay)
    this.#storage.close?.()
    await this.#project?.close()
    await rm(this.#dir, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', this.#dir))
  }

  #place(volume: string, lazy: boolean): ReturnType<Storage['place']> {
    // Two volumes' names may differ only by case.
    if (USUALLY_FOLDS) new DiskNames().check(this.#dir, volume)
    return this.#storage.place(volume, lazy)
  }

  async #answer(ask: VolumeAsk): Promise<unknown> {
    const { signal } = this.#closed
    if (ask.op === 'show' || ask.op === 'need' || ask.op === 'bring') {
      if (!this.#project) throw new ProtocolError('its job has no copy of a folder')
      return this.#project.answer(ask, signal)
    }
    if (ask.op !== 'open') return this.#withProject(ask, await this.#storage.handle(ask, signal))
    const placed = this.#place(ask.volume, ask.lazy)
    await this.#storage.handle(ask, signal)
    if (!this.job.inContainer) return placed.dir
    return this.#paths.get(ask.volume) ?? placed.inContainer
  }

  /** What concerns all of a worker's volumes concerns its copy of the script's folder too. */
  async #withProject(ask: StorageAsk, ofVolumes: unknown): Promise<unknown> {
    const { signal } = this.#closed
    const project = this.#project
    if (!project) return ofVolumes
    if (ask.op === 'refresh') return project.refresh(signal)
    if (ask.op === 'settle') return (await project.settle(ask, signal)) || ofVolumes
    if (ask.op === 'keep') await project.keep(ask.shard, signal)
    const isOutsideCalls = ask.op === 'commit' && ask.shard === undefined && ask.volume === undefined
    if (isOutsideCalls) await project.commit(ask, signal)
    return ofVolumes
  }

  /** `path` and `fs` are synchronous, so the worker reads no message, and looks for a file instead. */
  #send(ask: VolumeAsk, answer: VolumeAnswer, hooks: WorkerHooks): void {
    const blocks = 'blocks' in ask && ask.blocks
    if (!blocks) return hooks.send(encodeCbor(answer))
    const draft = join(this.workDir, draftName())
    writeFileSync(draft, JSON.stringify(answer))
    chmodSync(draft, 0o644)
    // A worker that asks again has read the last answer.
    if (this.#lastAnswer) rmSync(this.#lastAnswer, { force: true })
    this.#lastAnswer = join(this.#dir, answerFile(ask.id))
    renameSync(draft, this.#lastAnswer)
  }
}
