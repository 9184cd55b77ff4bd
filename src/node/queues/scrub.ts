import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../../base/debug.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { Pace } from './replica-blobs.js'
import type { QueueReplica } from './replica.js'

const debug = debugFor('queue')

/** A step is this much reading and then a pause, which makes 8 MB a second at most. */
const STEP_BYTES = MIB
const IDLE_PAUSE_MS = 125
/** A node that is never idle must get through its store too. */
const BUSY_PAUSE_MS = 5000
/** What opening a file counts as. */
const FILE_BYTES = 16 * KIB
/** Between passes it rests this many times as long as a pass takes when idle: about 7 hours for 10 GB. */
const REST_FACTOR = 20
const LEAST_REST_MS = 15_000

/** Reads all of a replica, so that any damage becomes known. An error from `pace` ends it. */
export async function verifyReplica(replica: QueueReplica, pace: Pace): Promise<void> {
  await pace(2 * FILE_BYTES)
  if (replica.isRemoved) return
  replica.restoreNotes()
  for (const hash of replica.blobs.all.keys()) await replica.blobs.verify(hash, pace)
  for (const file of replica.files.all()) {
    await pace(FILE_BYTES)
    for (const bytes of file.verify()) await pace(bytes)
  }
}

export interface ScrubHooks {
  replicas(): QueueReplica[]
  isBusy(): boolean
  mend(replica: QueueReplica): Promise<void>
}

/** Reads all of a node's replicas slowly, again and again, to find the damage that no reader comes across. */
export class Scrub {
  readonly #stopped = new AbortController()
  #isStarted = false
  /** Read since the last pause. */
  #bytes = 0
  /** In this pass. */
  #steps = 0

  constructor(private readonly hooks: ScrubHooks) {}

  start(): void {
    if (this.#isStarted) return
    this.#isStarted = true
    this.#run().catch(debug.swallow('the scrub of queues ends'))
  }

  stop(): void {
    this.#stopped.abort()
  }

  async #run(): Promise<void> {
    for (;;) {
      await this.#pause(Math.max(LEAST_REST_MS, this.#steps * IDLE_PAUSE_MS * REST_FACTOR))
      this.#steps = 0
      for (const replica of this.hooks.replicas()) {
        await this.#scrub(replica).catch(debug.swallow('queue %s: cannot be scrubbed', replica.id))
        this.#stopped.signal.throwIfAborted()
      }
    }
  }

  async #scrub(replica: QueueReplica): Promise<void> {
    await verifyReplica(replica, bytes => this.#pace(bytes))
    if (!replica.isRemoved) await this.hooks.mend(replica)
  }

  async #pace(bytes: number): Promise<void> {
    this.#bytes += bytes
    if (this.#bytes < STEP_BYTES) return
    const steps = Math.floor(this.#bytes / STEP_BYTES)
    this.#bytes = 0
    this.#steps += steps
    await this.#pause(Math.max(steps * IDLE_PAUSE_MS, this.hooks.isBusy() ? BUSY_PAUSE_MS : 0))
  }

  #pause(ms: number): Promise<void> {
    return sleep(ms, undefined, { signal: this.#stopped.signal, ref: false })
  }
}
