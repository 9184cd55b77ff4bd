// A call that blocks the main thread would hold up the rest of its shard. This thread hands those inputs back.
// It has no debug log of its own: an error ends it, and the main thread logs that.
import { workerData } from 'node:worker_threads'
import { clockMs, Pipe, Shared } from './pipe.js'

const pipe = new Pipe(workerData as SharedArrayBuffer)

for (;;) {
  const serial = Atomics.load(pipe.words, Shared.serial)
  const patienceMs =
    Atomics.load(pipe.words, Shared.notStarted) > 0 ? pipe.doubles[Shared.dueAtMs]! - clockMs() : Infinity
  if (Atomics.wait(pipe.words, Shared.serial, serial, patienceMs) !== 'timed-out') continue
  pipe.locked(() => {
    if (Atomics.load(pipe.words, Shared.serial) !== serial) return
    const notStarted = Atomics.exchange(pipe.words, Shared.notStarted, 0)
    if (notStarted > 0)
      pipe.sendLocked({
        type: 'return',
        shard: pipe.doubles[Shared.shard]!,
        from: pipe.doubles[Shared.end]! - notStarted,
        reason: 'overrun'
      })
  })
}
