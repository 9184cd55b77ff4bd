// A call that blocks the main thread would hold up its shard. This thread hands back the inputs after that call, and
// sends the results and output from before it. It has no debug log of its own: an error ends it, and the main thread logs that.
import { workerData } from 'node:worker_threads'
import { CAN_MEASURE_OTHERS } from '../machine/platform/process-table.js'
import { isOverLimit } from './memory-limit.js'
import { Pipe } from './pipe.js'
import { clockMs, SharedShard } from './shards/shared-shard.js'
import { Double, SharedMemory, Word } from './shared-memory.js'

const MEASURE_EVERY_MS = 50

class Overseer extends SharedShard {
  run(): never {
    const { words } = this
    Atomics.store(words, Word.isWatched, 1)
    for (;;) {
      const serial = Atomics.load(words, Word.serial)
      const measures = !CAN_MEASURE_OTHERS && this.doubles[Double.ramLimitMb]! > 0
      const lookInMs = Math.min(this.#untilDueMs(), this.isGathering ? this.lookEveryMs : Infinity)
      const patienceMs = Math.min(lookInMs, measures ? MEASURE_EVERY_MS : Infinity)
      if (Atomics.wait(words, Word.serial, serial, patienceMs) !== 'timed-out') continue
      this.pipe.locked(() => {
        if (measures) this.#endIfOverLimit()
        if (patienceMs < lookInMs) return
        if (Atomics.load(words, Word.serial) === serial) this.#look()
      })
    }
  }

  #nowMs(): number {
    return clockMs() - this.doubles[Double.clockLeadMs]!
  }

  #untilDueMs(): number {
    const hasBacklog = Atomics.load(this.words, Word.notStarted) > 0
    return hasBacklog ? this.doubles[Double.dueAtMs]! - this.#nowMs() : Infinity
  }

  #callMs(): number {
    return Math.max(0, this.#nowMs() - this.doubles[Double.calledAtMs]!)
  }

  #look(): void {
    const { words, doubles, pipe, id: shard } = this
    const isDue = this.#untilDueMs() <= 0
    const isSlow = isDue || this.#callMs() >= this.lookEveryMs
    // The main thread publishes and then reads this word, and we do the reverse, so one of us sends each result.
    const endsGathering = isSlow && Atomics.exchange(words, Word.isGathering, 0) === 1
    const notStarted = isDue ? Atomics.exchange(words, Word.notStarted, 0) : 0
    pipe.flushLocked()
    if (isDue || this.isTimed) this.#sendPublished()
    if (endsGathering && this.isTimed) pipe.sendLocked({ type: 'running', shard, forMs: this.#callMs() })
    if (notStarted > 0)
      pipe.sendLocked({ type: 'return', shard, from: doubles[Double.end]! - notStarted, reason: 'overrun' })
  }

  #sendPublished(): void {
    const { words, doubles, pipe } = this
    const end = Atomics.load(words, Word.resultBytes)
    if (end <= words[Word.sentResultBytes]!) return
    this.#endIfOverLimit()
    this.sendResultsLocked(pipe.memory.results.subarray(0, end), doubles[Double.calledAtMs]!)
  }

  #endIfOverLimit(): void {
    const limitMb = this.doubles[Double.ramLimitMb]!
    if (limitMb === 0 || !isOverLimit(limitMb)) return
    this.pipe.sendLocked({ type: 'over-memory' })
    process.kill(process.pid, 'SIGKILL')
  }
}

new Overseer(new Pipe(new SharedMemory(workerData as SharedArrayBuffer))).run()
