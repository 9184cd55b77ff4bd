import type { JobPlan } from '../../scheduler/owner/state.js'

/** Less than it costs to bring a second node in, whose worker has to load the job. */
const BRIEF_MS = { javascript: 4, python: 12 }
const REMEMBERED = 64

/** What one job took. */
export interface Effort {
  inputs: number
  /** The time of all its shards together. */
  busyMs: number
  /** The peer id of one node that did some of it. */
  node: string
}

/** Remembers how long each function took, so that a small map which is called again can go to one node in one shard. */
export class BriefJobs {
  /** By the hash of the code, oldest first. It has at most `REMEMBERED`. */
  readonly #byCode = new Map<string, Effort>()

  note({ spec }: JobPlan, effort: Effort | undefined): void {
    this.#byCode.delete(spec.code.hash)
    if (effort) this.#byCode.set(spec.code.hash, effort)
    const [oldest] = this.#byCode.keys()
    if (oldest !== undefined && this.#byCode.size > REMEMBERED) this.#byCode.delete(oldest)
  }

  /** The node to try first, if the job is expected to be brief. */
  nodeFor({ spec, needs, scaling, batch, expectedTotal = Infinity }: JobPlan): string | undefined {
    const isPlainMap = !scaling && !batch && !spec.concurrency && !spec.volumes
    const last = this.#byCode.get(spec.code.hash)
    if (!isPlainMap || !last) return undefined
    const expectedMs = last.busyMs * Math.max(1, expectedTotal / last.inputs)
    return expectedMs <= BRIEF_MS[needs.python ? 'python' : 'javascript'] ? last.node : undefined
  }
}
