import { setTimeout as sleep } from 'node:timers/promises'
import { counted, inBytes } from '../../base/format.js'
import type { Node } from '../node.js'

const POLL_MS = 20
const PROGRESS_EVERY_MS = 2000

/** What a node does before it stops: its calls finish, and it hands over what it keeps. */
export class Departure {
  /** Whether the others are to stop waiting for this node. */
  isForGood = false
  /** On the clock of `performance`. Invariant: it only gets earlier. */
  #deadlineMs = Infinity
  #left = { files: 0, bytes: 0, queues: 0 }

  /** What is still to be handed over, in words. Undefined if that is nothing. */
  get progress(): string | undefined {
    const { files, bytes, queues } = this.#left
    const parts = [
      ...(files > 0 ? [`${counted(files, 'file')} (${inBytes(bytes)})`] : []),
      ...(queues > 0 ? [`${counted(queues, 'queue')} of jobs`] : [])
    ]
    return parts.length > 0 ? `Handing over to other nodes: ${parts.join(' and ')} to go.` : undefined
  }

  /** A second call can only bring the end forward. */
  endWithin(ms: number): void {
    this.#deadlineMs = Math.min(this.#deadlineMs, performance.now() + ms)
  }

  /** Resolves to sentences on what it could not do. */
  async run(node: Node, onProgress: (text: string) => void): Promise<string[]> {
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
    const sentences = await handingOver
    const isHeard = !this.isForGood || (await node.services.members?.sayFarewell())
    if (!isHeard) sentences.push('No other node has heard that this one has left for good, so they will wait for it.')
    return sentences
  }

  async #handOver({ services }: Node, signal: AbortSignal): Promise<string[]> {
    const ofFiles = services.volumes.handOver({
      signal,
      isForGood: this.isForGood,
      onProgress: left => Object.assign(this.#left, left)
    })
    const ofQueues = services.supervisor?.handOver(signal, queues => {
      this.#left.queues = queues
    })
    return [...(await ofFiles), ...((await ofQueues) ?? [])]
  }
}
