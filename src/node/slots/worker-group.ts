import { debugFor } from '../../base/debug.js'
import { encodeCbor } from '../../protocol/cbor.js'
import { messageOf } from '../../protocol/errors.js'
import { KIB } from '../../protocol/limits.js'
import type { Load } from '../../protocol/messages/worker.js'
import { DEFAULT_MOUNT } from '../../protocol/volume-names.js'
import { overLimit } from '../../scheduler/node/memory.js'
import type { NodeEvent } from '../../scheduler/node/state.js'
import type { OpenVolumes } from '../../volumes/node-volumes.js'
import { noexecCause, withNoexecCause } from '../runtime/noexec.js'
import { type PathSetup, planPaths } from '../runtime/path-plan.js'
import { WorkerContainer } from '../runtime/worker-container.js'
import type { WorkerHandle } from '../runtime/worker-handle.js'
import type { WorkerKind, WorkerSupply } from '../runtime/worker-supply.js'
import { JobWorker, type StartFailure } from './job-worker.js'
import { NestedJobs, type NestingParts } from './nested-jobs.js'
import { PythonNesting } from './nested-python.js'
import type { WorkerSlot } from './worker-slot.js'

const debug = debugFor('node')

const MAX_START_FAILURES = 3
/** No input is blamed for an engine that stops, so a call that brings it down would otherwise run for ever. */
const MAX_INTERRUPTIONS = 5
const MAX_REASON_CHARS = 2000
/** Long enough to outlast another job's turn, so that taking turns starts no processes. */
const KEEP_IDLE_MS = 10_000
/** What a function has built in less time than this, from less code than this, costs less to build again than a process. */
const CHEAP_WORK_MS = 50
const CHEAP_CODE_BYTES = 256 * KIB

/** The files that a job's workers get. */
export interface JobFiles {
  /** Given if they have volumes, or copies of the script's folder. */
  open: OpenVolumes | undefined
  paths: PathSetup
  /** The same, and the default volume at its path. */
  withShared(): Promise<JobFiles>
}

export interface GroupSetup {
  jobId: string
  nodeName: string
  kind: WorkerKind
  load(gpus: number[]): Omit<Load, 'paths'>
  beforeLoad?: () => void
  codeBytes: number
  timeoutMs: number | undefined
  /** When its calls last waited for a package. */
  fetchedAtMs?: () => number
  maxCalls: number
  nesting: NestingParts
  files: JobFiles
  /** Each slot has a worker loaded even while it has no shard. */
  keepsWarm: boolean
  /** A worker is ended with its slot, since it holds a model or a GPU. */
  endsWithSlot: boolean
}

/** The workers that have one job loaded on this node. */
export class WorkerGroup {
  /** Those with no slot come in the order in which they lost it. */
  readonly #workers = new Map<JobWorker, WorkerSlot | undefined>()
  readonly #loadedAtMs = new WeakMap<JobWorker, number>()
  /** The slots that wait for another job's worker to be unloaded. */
  readonly #expecting = new Set<WorkerSlot>()
  /** Set once the job has failed to load in a used worker, which need not be its own fault. */
  #needsNewWorkers = false
  /** In a row. Once it has reached `MAX_START_FAILURES`, the job is declined and the count stays there. */
  #startFailures = 0
  /** Whether the job has been told that this node's disks run no programs. */
  #hasExplained = false
  /** Since the last result. Workers that ran side by side count as one. */
  #interruptions = 0
  #paused = false
  #closed = false
  /** What the next worker gets. */
  #files: JobFiles
  /** Set once a call has come to `/workspace/shared` unforeseen. */
  #addingShared: Promise<void> | undefined

  constructor(
    readonly setup: GroupSetup,
    private readonly supply: WorkerSupply,
    private readonly dispatch: (event: NodeEvent) => void
  ) {
    this.#files = setup.files
  }

  /** Undefined once the job has been declined or has ended here, and while the slot waits for a used worker. */
  take(slot: WorkerSlot): JobWorker | undefined {
    if (this.#closed || this.#startFailures >= MAX_START_FAILURES || this.#expecting.has(slot)) return undefined
    this.checkFolders()
    try {
      const worker = this.#idle().at(-1) ?? this.#obtain(slot)
      if (!worker) return undefined
      this.supply.used.forget(worker.handle)
      this.#workers.set(worker, slot)
      if (this.#paused) worker.setPaused(true)
      return worker
    } catch (error) {
      this.#onStartFailure({ reason: `it cannot start a worker: ${messageOf(error)}`, certain: true })
      return undefined
    }
  }

  /** A worker whose folder a cleaner has taken then takes no more calls, and is replaced. */
  checkFolders(): void {
    this.supply.checkScratch()
  }

  /** Takes the worker of a slot that is closing, if it may serve another. */
  keep(worker: JobWorker): boolean {
    if (this.#closed || this.setup.endsWithSlot || !worker.takesMore) return false
    this.#workers.delete(worker)
    this.#workers.set(worker, undefined)
    if (this.#mayGoOn(worker)) this.#offer(worker)
    return true
  }

  setPaused(paused: boolean): void {
    this.#paused = paused
    for (const worker of this.#workers.keys()) worker.setPaused(paused)
  }

  retireIdle(forMs = KEEP_IDLE_MS): void {
    for (const worker of this.#idle()) if (performance.now() - worker.idleSinceMs >= forMs) void this.#stop(worker)
  }

  /** For a need that has shown only in a call. The inputs go to other nodes, and no attempt is used up. */
  decline(reason: string): void {
    this.#onStartFailure({ reason: reason.slice(0, MAX_REASON_CHARS), certain: true })
    for (const worker of this.#workers.keys()) {
      this.supply.used.forget(worker.handle)
      worker.kill()
    }
  }

  /** Results that were not delivered are gone, and a later call must not find their files. */
  onLeaseDropped(): void {
    if (this.#files.open) this.retireIdle(0)
  }

  /** Resolves when the workers that are on their way out have gone. */
  async close(): Promise<void> {
    this.#closed = true
    for (const worker of this.#idle()) {
      if (!this.#mayGoOn(worker)) continue
      this.#workers.delete(worker)
      this.supply.used.giveBack(worker.handle, this.setup.kind.tag)
    }
    await Promise.all([...this.#workers.keys()].map(worker => this.#stop(worker)))
  }

  /** Whether its workers may come from other jobs, and go on to them. */
  get #sharesWorkers(): boolean {
    const { endsWithSlot, maxCalls, kind } = this.setup
    return !endsWithSlot && !this.#files.open && maxCalls === Infinity && !kind.mounts
  }

  #mayGoOn(worker: JobWorker): boolean {
    return this.#sharesWorkers && worker.isLoaded && !worker.hasNested
  }

  #idle(): JobWorker[] {
    const isIdle = (worker: JobWorker): boolean => worker.takesMore && !this.supply.used.whenUnloaded(worker.handle)
    return [...this.#workers].filter(([worker, slot]) => !slot && isIdle(worker)).map(([worker]) => worker)
  }

  /** Resolves when the worker has exited, or is no longer this job's. */
  async #stop(worker: JobWorker): Promise<void> {
    const unloading = this.supply.used.whenUnloaded(worker.handle)
    if (unloading) await unloading
    if (!this.#workers.has(worker)) return
    this.supply.used.forget(worker.handle)
    worker.stop()
    await worker.handle.exited
  }

  #offer(worker: JobWorker): void {
    const { kind, codeBytes } = this.setup
    const workedMs = worker.idleSinceMs - (this.#loadedAtMs.get(worker) ?? 0)
    this.supply.used.rest(worker.handle, {
      tag: kind.tag,
      isCheap: workedMs < CHEAP_WORK_MS && codeBytes < CHEAP_CODE_BYTES,
      onTaken: () => this.#workers.delete(worker)
    })
  }

  /** Undefined if a used worker is about to be free. The slot then asks again. */
  #obtain(slot: WorkerSlot): JobWorker | undefined {
    if (!this.#sharesWorkers || this.#needsNewWorkers) return this.#load(slot.gpus, undefined)
    const { tag } = this.setup.kind
    const used = this.supply.takeUsed(tag)
    const expected = used ? undefined : this.supply.used.expect(tag)
    if (!expected) return this.#load(slot.gpus, used)
    this.#expecting.add(slot)
    void expected.then(() => {
      this.#expecting.delete(slot)
      slot.advance()
    })
    return undefined
  }

  #load(gpus: number[], used: WorkerHandle | undefined): JobWorker {
    const { jobId, kind, timeoutMs, fetchedAtMs, maxCalls, keepsWarm } = this.setup
    this.setup.beforeLoad?.()
    const load = this.setup.load(gpus)
    const interruptionsBefore = this.#interruptions
    const volumes = this.#files.open?.(
      (shard, text) => worker.notify(shard, text),
      files => (handle instanceof WorkerContainer ? handle.openUp(files) : Promise.resolve())
    )
    const { mounts, paths } = planPaths(this.#files.paths, volumes?.places ?? [])
    let handle: WorkerHandle
    try {
      const all = [...(kind.mounts ?? []), ...(volumes?.mounts ?? []), ...mounts]
      handle = used ?? this.supply.take({ ...kind, mounts: all }, gpus)
    } catch (error) {
      void volumes?.close()
      throw error
    }
    if (volumes) void handle.exited.then(() => volumes.close())
    const worker: JobWorker = new JobWorker(
      handle,
      { ...load, paths, volumes: volumes?.load },
      {
        volumes,
        timeoutMs,
        fetchedAtMs,
        maxCalls,
        hasLostFolder: () => this.supply.hasLostFolder(handle),
        overLimit: kind.ramMb === undefined ? undefined : overLimit(kind.ramMb),
        onReport: (run, report) => {
          if (report.type === 'results') this.#interruptions = 0
          if (report.type === 'failure') this.#explain(worker, report.payload)
          this.dispatch({ type: 'report', run, report })
        },
        onLog: message => this.dispatch({ type: 'news', jobId, message }),
        onRunEnded: run => {
          if (worker.hasWorked) this.#forgetFailures()
          this.dispatch({ type: 'run-ended', run })
          this.#workers.get(worker)?.advance()
        },
        onLoaded: () => {
          this.#loadedAtMs.set(worker, performance.now())
          // A warm worker that dies by itself after each load would otherwise be started for ever.
          if (!keepsWarm) this.#forgetFailures()
          this.#workers.get(worker)?.advance()
        },
        onWantsShared: () => void this.#restartWithShared(worker),
        onWaiting: isWaiting => {
          const slot = this.#workers.get(worker)
          if (slot) this.dispatch({ type: 'waiting', slot: slot.key, isWaiting })
        },
        nest: () => {
          const send = (payload: Uint8Array): void => handle.send({ type: 'nested', payload })
          const { nesting } = this.setup
          return kind.program
            ? new PythonNesting(nesting, send)
            : new NestedJobs(nesting, events => send(encodeCbor(events)))
        },
        onGone: failure => {
          const slot = this.#workers.get(worker)
          this.#workers.delete(worker)
          const mayBeLastJobsFault = used !== undefined && !worker.isLoaded
          if (failure && mayBeLastJobsFault) this.#turnToNewWorkers(failure)
          else if (failure) this.#onStartFailure(failure)
          else if (handle.wasInterrupted && worker.hasRuns) this.#onInterrupted(interruptionsBefore + 1)
          slot?.onWorkerGone()
        }
      }
    )
    return worker
  }

  /** No mount can be added to a running worker, so its call starts again in another. */
  async #restartWithShared(worker: JobWorker): Promise<void> {
    if (!this.#addingShared)
      worker.notify(
        undefined,
        `a call has come to ${DEFAULT_MOUNT} by a path that was not seen beforehand, so it starts again. To spare it that, pass volumes: { '${DEFAULT_MOUNT}': shared }.`
      )
    this.#addingShared ??= this.#files.withShared().then(
      files => void (this.#files = files),
      (error: unknown) => this.#onStartFailure({ reason: messageOf(error), certain: true })
    )
    await this.#addingShared
    worker.kill()
  }

  #explain(worker: JobWorker, thrown: Uint8Array | undefined): void {
    const cause = thrown && !this.#hasExplained ? noexecCause(thrown) : undefined
    if (!cause) return
    this.#hasExplained = true
    worker.notify(undefined, `a call has failed on ${this.setup.nodeName}. ${cause}`)
  }

  #turnToNewWorkers({ reason }: StartFailure): void {
    debug('job %s: a used worker will not do: %s', this.setup.jobId, reason)
    this.#needsNewWorkers = true
  }

  #onInterrupted(count: number): void {
    this.#interruptions = Math.max(this.#interruptions, count)
    if (count >= MAX_INTERRUPTIONS)
      this.#onStartFailure({ reason: `its Docker engine has stopped ${count} times with no result`, certain: true })
  }

  #forgetFailures(): void {
    if (this.#startFailures < MAX_START_FAILURES) this.#startFailures = 0
  }

  #onStartFailure({ reason, certain, thrown }: StartFailure): void {
    debug('job %s: a worker has not started: %s', this.setup.jobId, reason)
    this.#startFailures += certain ? MAX_START_FAILURES : 1
    if (this.#startFailures >= MAX_START_FAILURES && !this.#closed)
      this.dispatch({ type: 'unable', jobId: this.setup.jobId, reason: withNoexecCause(reason), thrown })
  }
}
