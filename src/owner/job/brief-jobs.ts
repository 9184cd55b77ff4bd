import type { JobPlan } from '../../scheduler/owner/state.js'

/** Less than it costs to bring a second node in. */
const BRIEF_MS = 3
const REMEMBERED = 64

export interface Effort {
  inputs: number
  busyMs: number
  /** One that did some of it. */
  node: string
}

/** Remembers how long each function took, so that a small map which is called again can go to one node in one shard. */
export class BriefJobs {
  readonly #byCode = new Map<string, Effort>()

  note({ spec }: JobPlan, effort: Effort | undefined): void {
    this.#byCode.delete(spec.code.hash)
    if (effort) this.#byCode.set(spec.code.hash, effort)
    if (this.#byCode.size > REMEMBERED) this.#byCode.delete(this.#byCode.keys().next().value!)
  }

  nodeFor({ spec, scaling, batch, expectedTotal = Infinity }: JobPlan): string | undefined {
    const last = scaling || batch || spec.concurrency || spec.volumes ? undefined : this.#byCode.get(spec.code.hash)
    return last && last.busyMs * Math.max(1, expectedTotal / last.inputs) <= BRIEF_MS ? last.node : undefined
  }
}
