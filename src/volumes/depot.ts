import { join } from 'node:path'
import { coalesce } from '../base/async.js'
import { getOrAdd } from '../base/collections.js'
import { debugFor } from '../base/debug.js'
import { Reaper } from '../machine/platform/processes.js'
import type { AskOf } from '../mesh/requests.js'
import { messageOf } from '../protocol/errors.js'
import type { EnvironmentSpec } from '../protocol/messages/environment.js'
import { tagOf, type Version, type VOLUME_REQUESTS } from '../protocol/messages/volume.js'
import { DEFAULT_VOLUME } from '../protocol/volume-names.js'
import { ownDirOf } from './checkout/dirs.js'
import { type Claim, claimsOf } from './duties.js'
import { Keeping } from './environments/keeping.js'
import { Layouts } from './environments/layouts.js'
import { ProjectCache } from './project/cache.js'
import { Attendance, LOST_AFTER_MS } from './store/attendance.js'
import { Catalogues } from './store/catalogues.js'
import { ContentStore } from './store/content-store.js'
import { makeWorkDir, moveContent } from './store/places.js'
import { type Claimant, Quota, type QuotaOptions } from './store/quota.js'
import type { VolumeMesh } from './transfer/volume-mesh.js'
import { describeConflicts } from './transfer/words.js'
import type { UpkeepParts } from './upkeep/parts.js'
import { Repair } from './upkeep/repair.js'
import { scrub } from './upkeep/scrub.js'
import { Lender } from './views/lender.js'
import { Mirror } from './views/mirror.js'
import type { ViewStorageParts } from './views/view-storage.js'
import { Views } from './views/views.js'

const debug = debugFor('volume')

/** Changes come in bursts, and each look goes through every file. */
const LOOK_AFTER_MS = 1000
const PAUSE_PER_MS_OF_LOOKING = 50
const LOOK_EVERY_MS = 60_000
const MAX_REMEMBERED_WARNINGS = 1000

export interface DepotOptions extends QuotaOptions {
  /** This mesh's folder in the node's home. */
  dir: string
  meshId: string
  sharedDir?: string
  warn(message: string): void
}

export interface DepotHooks {
  environmentsOfQueues: () => EnvironmentSpec[]
  /** Also one with a container's private files. It never rejects. */
  removeFolder: (dir: string) => Promise<void>
}

/** All that a node has of volumes, and its upkeep. */
export class Depot implements ViewStorageParts, UpkeepParts {
  /** For drafts and views. It is this process's own, and on the file system of the store. */
  readonly workDir: string
  readonly catalogues: Catalogues
  readonly store: ContentStore
  readonly quota: Quota
  readonly views: Views
  readonly projects: ProjectCache
  readonly environments: Keeping
  readonly layouts: Layouts
  readonly attendance: Attendance
  /** Only with `--shared-dir`. */
  readonly mirror: Mirror | undefined
  readonly #lender: Lender
  readonly #repairer: Repair
  readonly #reaper: Reaper
  readonly #stopped = new AbortController()
  /** The warnings that have been given, so that each look does not repeat them. */
  readonly #said = new Set<string>()
  /** By volume: the paths of new conflicts, which the next look names together. */
  readonly #conflicts = new Map<string, string[]>()
  /** Set while a look is due. */
  #soonTimer: NodeJS.Timeout | undefined
  /** For a look once the node that last left counts as lost. */
  #lostTimer: NodeJS.Timeout | undefined
  /** How long the last look held up the thread. */
  #lookMs = 0
  #ticker: NodeJS.Timeout | undefined

  constructor(
    readonly volumes: VolumeMesh,
    private readonly options: DepotOptions,
    private readonly isIdle: () => boolean,
    { environmentsOfQueues, removeFolder }: DepotHooks
  ) {
    const { dir, meshId, sharedDir, isShared } = options
    const dirs = sharedDir === undefined ? undefined : { dir: sharedDir, isChosen: true, meshId }
    const root = dirs ? join(ownDirOf(dirs), 'nodes-1', tagOf(volumes.mesh.peerId), meshId) : dir
    this.workDir = makeWorkDir(join(root, 'work'), isShared, removeFolder)
    this.#reaper = new Reaper(this.workDir)
    this.catalogues = new Catalogues(join(dir, 'catalogues'), volumes, isShared)
    this.store = new ContentStore(join(root, 'content'), this.workDir, volumes, isShared)
    this.attendance = new Attendance(volumes)
    const claimants: Claimant[] = [
      has => this.#claims(has),
      () => this.projects.claims(),
      has => this.environments.claims(has)
    ]
    this.layouts = new Layouts(join(this.workDir, 'environments'), this.store)
    this.quota = new Quota(options, this.store, claimants, () => this.layouts.letGoOfLast())
    this.projects = new ProjectCache(this.store, this.quota)
    this.environments = new Keeping(dir, volumes, this.projects, environmentsOfQueues)
    this.#repairer = new Repair(this, this.#stopped.signal)
    this.#lender = new Lender(this.store, this.quota, join(this.workDir, 'lent'))
    this.views = new Views(
      this.workDir,
      { store: this.store, quota: this.quota, lender: this.#lender, attendance: this.attendance },
      removeFolder
    )
    this.mirror =
      dirs && new Mirror(volumes, dirs, { signal: this.#stopped.signal, warn: text => this.#warnOnce(text) })
  }

  async start(): Promise<void> {
    const { catalogues, store } = this
    await moveContent(this.options.dir, store.dir)
    await store.readDisk()
    await this.environments.recall()
    // What a daemon reads back is old news: that content may have been reserved again since.
    if (!this.options.isShared) catalogues.all()
    catalogues.on('revised', (added, dropped, volume) => this.#onRevised(added, dropped, volume))
    catalogues.on('conflict', (path, volume) => getOrAdd(this.#conflicts, volume, () => []).push(path))
    store.on('added', () => this.#lookSoon())
    store.on('unpinned', () => {
      if (this.quota.hasSparedPinned) this.#lookSoon()
    })
    store.on('lost', () => {
      this.#repairer.retryHistory()
      this.environments.mend(this.#stopped.signal)
      this.#lookSoon()
    })
    store.on('damaged', path =>
      this.#warnOnce(`A stored file was damaged, so this node gets another copy. Until then, it is kept as ${path}.`)
    )
    if (!this.options.isShared) void scrub(store, this.isIdle, this.#stopped.signal)
    this.volumes.mesh.on('nodes', () => {
      const hasChanged = this.attendance.update()
      if (hasChanged) this.#onAttendanceChanged()
    })
    this.attendance.update()
    this.#onAttendanceChanged()
    this.#ticker = setInterval(() => {
      store.readDisk().then(this.look, debug.swallow('cannot read %s', store.dir))
    }, LOOK_EVERY_MS).unref()
  }

  stop(): void {
    this.#stopped.abort()
    for (const timer of [this.#ticker, this.#soonTimer, this.#lostTimer]) clearTimeout(timer)
    this.#reaper.stop()
  }

  beforeOpening(volume: string): Promise<unknown> | undefined {
    return volume === DEFAULT_VOLUME ? this.mirror?.commit() : undefined
  }

  /** Stores a replica of these files' content, ahead of their commit. */
  async keep(ask: AskOf<typeof VOLUME_REQUESTS, 'keep'>, signal: AbortSignal): Promise<void> {
    const { volume, files, from, isHistory } = ask
    const { store } = this
    const catalogue = this.catalogues.of(volume)
    const wants = files.map(file => ({
      ...file,
      from,
      like: () => store.find(catalogue.get(file.path)?.file?.hash ?? '')
    }))
    await this.quota.keep(wants, () => store.fetch(wants, signal), isHistory)
  }

  *#claims(has: (hash: string) => boolean): Generator<Claim> {
    const nowMs = Date.now()
    for (const catalogue of this.catalogues.all()) {
      for (const entry of catalogue.entries()) yield* claimsOf(entry, has, this.attendance, nowMs)
    }
  }

  #onRevised(added: Version[], dropped: Version[], volume: string): void {
    for (const { file } of dropped) if (file) this.quota.release(file.hash)
    for (const { file } of added) {
      if (!file) continue
      this.store.use(file.hash)
      if (file.keepers.includes(this.attendance.self)) this.quota.confirm(file.hash)
    }
    this.#lookSoon()
    if (volume === DEFAULT_VOLUME) void this.mirror?.follow()
  }

  #onAttendanceChanged(): void {
    this.#repairer.retryHistory()
    this.#lookSoon()
    clearTimeout(this.#lostTimer)
    this.#lostTimer = setTimeout(() => this.#lookSoon(), LOST_AFTER_MS).unref()
  }

  #lookSoon(): void {
    if (this.#stopped.signal.aborted) return
    const pauseMs = Math.min(LOOK_EVERY_MS / 4, Math.max(LOOK_AFTER_MS, PAUSE_PER_MS_OF_LOOKING * this.#lookMs))
    this.#soonTimer ??= setTimeout(() => {
      this.#soonTimer = undefined
      void this.look()
    }, pauseMs).unref()
  }

  /** One round of upkeep, which never rejects. Repair may take hours, and the cache keeps its cap meanwhile. */
  readonly look = async (): Promise<void> => {
    const startedAtMs = performance.now()
    setImmediate(() => {
      this.#lookMs = performance.now() - startedAtMs
    })
    for (const [volume, paths] of this.#conflicts) this.#warnOnce(describeConflicts(volume, paths))
    this.#conflicts.clear()
    const warn = (error: unknown): void => this.#warnOnce(`Looking after volumes has failed: ${messageOf(error)}`)
    await Promise.all([this.#trim().catch(warn), this.#repair().catch(warn)])
  }

  readonly #trim = coalesce(async () => {
    for (const catalogue of this.catalogues.all()) catalogue.expire()
    await this.quota.trim()
    await this.#lender.trim()
  })

  readonly #repair = coalesce(async () => {
    for (const catalogue of this.catalogues.all()) {
      const failure = await this.#repairer.run(catalogue)
      if (failure)
        this.#warnOnce(`Some files of the volume ${catalogue.volume} lack their second copy: ${messageOf(failure)}`)
    }
  })

  #warnOnce(text: string): void {
    if (this.#said.has(text) || this.#stopped.signal.aborted) return debug('%s', text)
    if (this.#said.size >= MAX_REMEMBERED_WARNINGS) this.#said.clear()
    this.#said.add(text)
    this.options.warn(text)
  }
}
