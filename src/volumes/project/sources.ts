// Where a node gets the files of a job's folder, and where it takes what calls write: a script, or a volume of ours.
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { isWindowsPath } from '../../base/paths.js'
import { retry } from '../../base/retry.js'
import { isWindows } from '../../machine/platform/system.js'
import { type AnswerOf, type AskOf, PROJECTS, Unanswered } from '../../mesh/requests.js'
import { FileNotFoundError, ProtocolError } from '../../protocol/errors.js'
import { JOBS_VOLUME, type Output, type PROJECT_REQUESTS, type ProjectSpec } from '../../protocol/messages/project.js'
import { type Changes, type Content, tagOf } from '../../protocol/messages/volume.js'
import { draftName } from '../files/copy-in.js'
import type { Want } from '../transfer/download.js'
import { placeReplicas } from '../transfer/replicas.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import type { ProjectCache } from './cache.js'
import { type ProjectFile, Snapshot, UNREAD } from './snapshot.js'
import { changedSinceStart } from './words.js'

const debug = debugFor('volume')

const RETRY_MS = 250
/** If it is this node that is cut off, the call has gone to another by then. */
const WAIT_FOR_NODES_MS = 20_000

/** What some calls have made. `job` is the detached job that they belong to. */
export interface Made {
  files: Output[]
  folders: string[]
  snapshot: Snapshot
  job?: string
}

/** What goes with those calls' results, so that their files count if the results do. */
export interface Receipt {
  deliveries: number[]
  changes: Changes
}

export interface ProjectSource {
  /** A pool's may be another each time. */
  latest(signal: AbortSignal): Promise<Snapshot>
  /** Gets as many as it can into the store, with their hashes. `onHashes` comes before any of them is fetched. */
  supply(snapshot: Snapshot, files: ProjectFile[], onHashes: () => void, signal: AbortSignal): Promise<void>
  /** For one that `supply` has not got. */
  errorFor(path: string): Error
  /** Resolves when losing this node would not lose them. With `isFinal`, no results will follow. */
  keep(made: Made, isFinal: boolean, signal: AbortSignal): Promise<Receipt>
}

type Op = keyof typeof PROJECT_REQUESTS
export type AskOwner = <Name extends Op>(
  op: Name,
  ask: Omit<AskOf<typeof PROJECT_REQUESTS, Name>, 'jobId'>,
  signal?: AbortSignal
) => Promise<AnswerOf<typeof PROJECT_REQUESTS, Name>>

const isUnanswered = (error: unknown): boolean => error instanceof Unanswered

/** The owner may be out of reach for a while. If the lease ends, so does whoever waits here. */
export function askerOfOwner(volumes: VolumeMesh, owner: string, jobId: string, ended: AbortSignal): AskOwner {
  return (op, ask, given) => {
    const signal = given ? AbortSignal.any([given, ended]) : ended
    const attempt = (): Promise<AnswerOf<typeof PROJECT_REQUESTS, typeof op>> =>
      PROJECTS.request(volumes.mesh, owner, op, { ...ask, jobId }, signal)
    const log = debug.swallow('job %s: %s waits for the owner', jobId, op)
    return retry(attempt, { everyMs: RETRY_MS, signal, when: isUnanswered, log })
  }
}

/** Whether the script sees a file that this node makes in the folder. A copy of the folder, however exact, fails that. */
export async function sharesFolder({ root }: ProjectSpec, askOwner: AskOwner): Promise<boolean> {
  // Windows would look for another system's path on whichever drive is the current one.
  if (isWindowsPath(root) !== isWindows) return false
  const marker = draftName()
  try {
    writeFileSync(join(root, marker), '', { flag: 'wx' })
  } catch (error) {
    debug('%s is not shared with this node: %s', root, error)
    return false
  }
  try {
    return await askOwner('shares', { marker })
  } finally {
    rmSync(join(root, marker), { force: true })
  }
}

/** For a job whose script is running. */
export class ScriptSource implements ProjectSource {
  readonly #hashes = new WeakMap<Snapshot, string>()
  /** Of the snapshots whose files in this node's store the owner has been told of. */
  readonly #reports = new WeakMap<Snapshot, Promise<unknown>>()

  constructor(
    private readonly spec: ProjectSpec,
    private readonly owner: string,
    private readonly askOwner: AskOwner,
    private readonly cache: ProjectCache
  ) {}

  async latest(signal: AbortSignal): Promise<Snapshot> {
    const { key, root } = this.spec
    const known = this.cache.snapshotOf(key)
    const { hash, encoded } = await this.askOwner('snapshot', { known: known?.hash }, signal)
    const snapshot = encoded ? this.cache.remember(key, hash, () => Snapshot.decode(root, encoded)) : known?.snapshot
    if (!snapshot) throw new ProtocolError('an answer without its snapshot')
    this.#hashes.set(snapshot, hash)
    await getOrAdd(this.#reports, snapshot, () => this.#tellOfHeld(snapshot, hash))
    return snapshot
  }

  async supply(snapshot: Snapshot, files: ProjectFile[], onHashes: () => void, signal: AbortSignal): Promise<void> {
    const log = debug.swallow('a stream of files has broken, so they are asked for again')
    let attempts = 0
    const attempt = (): Promise<void> => {
      attempts++
      // It may be a holder that cannot be reached from here.
      return this.#fetch(snapshot, files, onHashes, signal, attempts === 1)
    }
    await retry(attempt, { everyMs: RETRY_MS, signal, when: isUnanswered, log })
  }

  errorFor(path: string): Error {
    return changedSinceStart(path)
  }

  async keep({ files, folders, snapshot }: Made, isFinal: boolean, signal: AbortSignal): Promise<Receipt> {
    const ask = { snapshot: this.#hashes.get(snapshot) ?? '', files, folders, isFinal }
    return { deliveries: [await this.askOwner('receive', ask, signal)], changes: [] }
  }

  async #tellOfHeld({ lazyFiles }: Snapshot, snapshot: string): Promise<void> {
    const bits = new Uint8Array(Math.ceil(lazyFiles.length / 8))
    for (const [at, { file }] of lazyFiles.entries()) {
      if (this.cache.has(file.hash)) bits[at >> 3] = (bits[at >> 3] ?? 0) | (1 << (at & 7))
    }
    if (bits.some(byte => byte !== 0)) await this.askOwner('holds', { snapshot, bits })
  }

  async #fetch(
    snapshot: Snapshot,
    files: ProjectFile[],
    onHashes: () => void,
    signal: AbortSignal,
    asksHolders: boolean
  ): Promise<void> {
    onHashes()
    const missing = await this.cache.lacking(files)
    if (missing.length === 0) return
    const ask = { snapshot: this.#hashes.get(snapshot) ?? '', paths: missing.map(({ path }) => path) }
    const { turn, files: located } = await this.askOwner('locate', ask, signal)
    const wants = missing.flatMap(({ path, file }, at): Want[] => {
      const { hash, holders } = located[at] ?? { holders: [] }
      if (hash === undefined) return []
      file.hash = hash
      return [{ ...file, path, from: asksHolders ? [...holders, this.owner] : [this.owner] }]
    })
    try {
      onHashes()
      await this.cache.fetch(this.spec.key, wants, signal).catch(unlessNotFound)
    } finally {
      const hashes = wants.map(want => want.hash).filter(hash => this.cache.has(hash))
      this.askOwner('got', { turn, hashes }).catch(debug.swallow('cannot tell the owner what this node has fetched'))
    }
  }
}

function unlessNotFound(error: unknown): void {
  if (!(error instanceof FileNotFoundError)) throw error
  debug('a file of a job cannot be had: %s', error)
}

/** For a detached job. */
export class StoredSource implements ProjectSource {
  #snapshot: Snapshot | undefined

  constructor(
    private readonly spec: ProjectSpec,
    private readonly stored: Content,
    private readonly volumes: VolumeMesh,
    private readonly cache: ProjectCache
  ) {}

  async latest(signal: AbortSignal): Promise<Snapshot> {
    if (this.#snapshot) return this.#snapshot
    const { key, root } = this.spec
    const { hash } = this.stored
    const unpin = this.cache.store.pin([hash])
    try {
      // With no time limit: a job whose files are on machines that are switched off waits for them.
      await this.#fetch([{ ...this.stored, path: 'the list of the job’s files' }], signal, Infinity)
      this.#snapshot = this.cache.remember(key, hash, () =>
        Snapshot.decode(root, readFileSync(this.cache.store.pathOf(hash)))
      )
    } finally {
      unpin()
    }
    return this.#snapshot
  }

  async supply(_: Snapshot, files: ProjectFile[], onHashes: () => void, signal: AbortSignal): Promise<void> {
    onHashes()
    const wants = (await this.cache.lacking(files)).map(({ path, file }) => ({ ...file, path }))
    await this.#fetch(
      wants.filter(want => want.hash !== UNREAD),
      signal,
      WAIT_FOR_NODES_MS
    ).catch(unlessNotFound)
  }

  errorFor(path: string): Error {
    return new FileNotFoundError(
      `${JSON.stringify(path)} went with the job, but no node in reach has it.\nSwitch on the machines that \`burla-node status\` names.`
    )
  }

  async keep({ files, job }: Made, _: boolean, signal: AbortSignal): Promise<Receipt> {
    const { volumes } = this
    // What `exit` writes belongs to no job.
    if (job === undefined) return { deliveries: [], changes: [] }
    const changes = files.map(({ path, hash, bytes, modifiedMs, executable }) => ({
      path: `${job}/${path}`,
      file: { hash, bytes, modifiedMs, executable, keepers: [] },
      seen: []
    }))
    const preferred = (): string[] => [tagOf(volumes.mesh.peerId)]
    await placeReplicas({ volumes, volume: JOBS_VOLUME, preferred, signal }, changes)
    return { deliveries: [], changes: [{ volume: JOBS_VOLUME, changes }] }
  }

  #fetch(wants: Want[], signal: AbortSignal, forMs: number): Promise<void> {
    return retry(() => this.cache.fetch(this.spec.key, wants, signal), {
      everyMs: 4 * RETRY_MS,
      forMs,
      signal,
      when: error => error instanceof FileNotFoundError,
      log: debug.swallow('the files of a detached job are out of reach')
    })
  }
}
