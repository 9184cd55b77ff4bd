import { join } from 'node:path'
import * as v from 'valibot'
import { MAX_REMOVALS, RemovedJobs } from '../../protocol/messages/queue.js'
import { SealedFile } from './sealed-file.js'

/** The jobs that were last removed from a queue, so that a replica which was away does not bring them back. */
export class Removals {
  readonly #file: SealedFile<{ jobs: string[] }>
  /** The oldest first. */
  #jobs = new Set<string>()
  #isSaved = true

  constructor(dir: string) {
    this.#file = new SealedFile(join(dir, 'removed.json'), 1, v.object({ jobs: RemovedJobs }))
  }

  load(): void {
    this.#jobs = new Set(this.#file.read()?.content.jobs)
  }

  /** Every call of a deployment ends in a removal, so they are not saved one by one. */
  save(): void {
    if (!this.#isSaved) this.#file.writeIfPossible({ jobs: this.all() })
    this.#isSaved = true
  }

  all(): string[] {
    return [...this.#jobs]
  }

  has(job: string): boolean {
    return this.#jobs.has(job)
  }

  add(job: string): void {
    if (this.#jobs.has(job)) return
    this.#jobs.add(job)
    this.#isSaved = false
    for (const oldest of this.#jobs) {
      if (this.#jobs.size <= MAX_REMOVALS) break
      this.#jobs.delete(oldest)
    }
  }

  /** A job that is sent again after a removal is wanted after all. */
  delete(job: string): void {
    if (!this.#jobs.has(job)) return
    this.#jobs.delete(job)
    this.#isSaved = false
  }
}
