import type { Mesh } from '../../mesh/mesh.js'
import type { Needs } from '../../protocol/messages/membership.js'

/** One job runs on a slot while the next gets ready for it. */
const PLACES_PER_SLOT = 2
const LEAST_PLACES = 8
const SHORTEST_HOLD_MS = 200
/** Times the square of the jobs under way per place, so that many slow jobs come in ever more slowly. */
const CROWDED_HOLD_MS = 6

/** The maps that compete for the same slots. */
interface Line {
  needs: Needs
  /** By job id, in the order of their arrival. */
  waiting: Map<string, () => void>
  /** By job id, those that are under way. One that still holds a place has the timer that ends that. */
  admitted: Map<string, NodeJS.Timeout | undefined>
  /** How many of those hold a place. */
  held: number
}

/**
 * Lets a flood of maps onto the mesh a few at a time. Each job under way costs its owner and every node a stream, adverts and
 * ticks, and more of them than there are slots would only take turns. A job gives its place up when it ends or has had it for a
 * while, so no job waits for another to end.
 */
export class Entrance {
  /** By their needs. Invariant: each has a job that is under way. */
  readonly #lines = new Map<string, Line>()
  readonly #lineOf = new Map<string, Line>()

  constructor(private readonly mesh: Pick<Mesh, 'everyNode'>) {}

  /** Resolves when the job may start. Call `leave` when it has ended. */
  enter(jobId: string, needs: Needs): Promise<void> {
    const key = JSON.stringify(needs)
    const line: Line = this.#lines.get(key) ?? { needs, waiting: new Map(), admitted: new Map(), held: 0 }
    this.#lines.set(key, line)
    this.#lineOf.set(jobId, line)
    const { promise, resolve } = Promise.withResolvers<void>()
    line.waiting.set(jobId, resolve)
    this.#admit(line)
    return promise
  }

  leave(jobId: string): void {
    const line = this.#lineOf.get(jobId)
    if (!line) return
    this.#lineOf.delete(jobId)
    this.#givePlaceUp(line, jobId)
    line.admitted.delete(jobId)
    if (line.admitted.size === 0) this.#lines.delete(JSON.stringify(line.needs))
  }

  #places({ needs }: Line): number {
    const cpus = this.mesh.everyNode().reduce((sum, node) => sum + node.cpus, 0)
    return Math.max(LEAST_PLACES, (PLACES_PER_SLOT * 1000 * cpus) / needs.milliCpus)
  }

  #admit(line: Line): void {
    const places = this.#places(line)
    for (const [jobId, start] of line.waiting) {
      if (line.held >= places) return
      const holdMs = Math.max(SHORTEST_HOLD_MS, CROWDED_HOLD_MS * (line.admitted.size / places) ** 2)
      const timer = setTimeout(() => this.#givePlaceUp(line, jobId), holdMs)
      line.waiting.delete(jobId)
      line.admitted.set(jobId, timer)
      line.held++
      start()
    }
  }

  #givePlaceUp(line: Line, jobId: string): void {
    const timer = line.admitted.get(jobId)
    if (!timer) return
    clearTimeout(timer)
    line.admitted.set(jobId, undefined)
    line.held--
    this.#admit(line)
  }
}
