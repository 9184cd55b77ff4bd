import { setTimeout as sleep } from 'node:timers/promises'
import { counted, inBytes } from '../../base/format.js'
import type { Node } from '../node.js'

const POLL_MS = 20
const PROGRESS_EVERY_MS = 2000

interface Amounts {
  files: number
  bytes: number
  queues: number
}

export interface Farewell {
  /** A sentence on what it has handed over, if there was anything and all of it has two copies on other nodes. */
  handedOver?: string
  /** Sentences on what it could not do. */
  unfinished: string[]
}

function describe({ files, bytes, queues }: Amounts): string | undefined {
  const parts = [
    ...(files > 0 ? [`${counted(files, 'file')} (${inBytes(bytes)})`] : []),
    ...(queues > 0 ? [`${counted(queues, 'queue')} of jobs`] : [])
  ]
  return parts.length > 0 ? parts.join(' and ') : undefined
}

/** What a node does before it stops: its calls finish, and it hands over what it keeps. */
export class Departure {
  /** Whether the others are to stop waiting for this node. */
  isForGood = false
  /** On the clock of `performance`. Invariant: it only gets earlier. */
  #deadlineMs = Infinity
  readonly #left = { files: 0, bytes: 0, queues: 0 }
  /** The most that has been left at any time. */
  readonly #most = { ...this.#left }

  /** What is still to be handed over, in words. Undefined if that is nothing. */
  get progress(): string | undefined {
    const left = describe(this.#left)
    return left && `Handing over to other nodes: ${left} to go.`
  }

  /** A second call can only bring the end forward. */
  endWithin(ms: number): void {
    this.#deadlineMs = Math.min(this.#deadlineMs, performance.now() + ms)
  }

  async run(node: Node, onProgress: (text: string) => void): Promise<Farewell> {
    const timeUp = new AbortController()
    if (performance.now() >= this.#deadlineMs) timeUp.abort()
    let isHandedOver = false
    const handingOver = this.#handOver(node, timeUp.signal).finally(() => {
      isHandedOver = true
    })
    let saidAtMs = -Infinity
    while (!(node.isDrained && isHandedOver) && performance.now() < this.#deadlineMs) {
      const { progress } = this
      if (progress !== undefined && performance.now() - saidAtMs >= PROGRESS_EVERY_MS) {
        saidAtMs = performance.now()
        onProgress(progress)
      }
      await sleep(POLL_MS)
    }
    timeUp.abort()
    const unfinished = await handingOver
    const all = unfinished.length === 0 ? describe(this.#most) : undefined
    const isHeard = !this.isForGood || (await node.services.members?.sayFarewell())
    if (!isHeard) unfinished.push('No other node has heard that this one has left for good, so they will wait for it.')
    return { handedOver: all && `Handed over ${all}.`, unfinished }
  }

  #note(left: Partial<Amounts>): void {
    Object.assign(this.#left, left)
    for (const key of ['files', 'bytes', 'queues'] as const)
      this.#most[key] = Math.max(this.#most[key], this.#left[key])
  }

  async #handOver({ services }: Node, signal: AbortSignal): Promise<string[]> {
    const ofFiles = services.volumes.handOver({
      signal,
      isForGood: this.isForGood,
      onProgress: left => this.#note(left)
    })
    const ofQueues = services.supervisor?.handOver(signal, queues => this.#note({ queues }))
    return [...(await ofFiles), ...((await ofQueues) ?? [])]
  }
}
