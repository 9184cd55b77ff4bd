import { SerializationError } from '../../protocol/errors.js'
import { debugFor } from '../../base/debug.js'
import { KIB } from '../../protocol/limits.js'
import type { CellList } from '../../protocol/values/cell-list.js'
import type { LoadedJob } from '../loaded-job.js'

const debug = debugFor('worker')

const MAX_INPUTS_AHEAD = 256
/** A larger input is not decoded twice just for its names. */
const MAX_BYTES_AHEAD = 64 * KIB
/** Each brings at least one more file. */
const MAX_RESTARTS = 20
const MAX_COMPLAINT_CHARS = 4000

/** What it says, with its cause and what its program has printed. */
function complaintOf(thrown: unknown): string {
  try {
    const { message, stderr, cause } = Object(thrown) as {
      message?: unknown
      stderr?: unknown
      cause?: { message?: unknown }
    }
    const parts = [message ?? thrown, stderr, cause?.message].map(part =>
      part instanceof Uint8Array ? Buffer.from(part.subarray(-MAX_COMPLAINT_CHARS)).toString() : part
    )
    return parts.flatMap(part => (typeof part === 'string' ? part.slice(-MAX_COMPLAINT_CHARS) : [])).join('\n')
  } catch (error) {
    debug('cannot read what a call has thrown: %s', error)
    return ''
  }
}

/** Gets one shard's calls the files that they need of a large folder, and notes those that they have missed. */
export class ShardFiles {
  /** The inputs before this one have had their files fetched. */
  #fetchedUntil = 0
  #restarts = { index: -1, count: 0 }

  constructor(
    private readonly job: Pick<LoadedJob, 'inputRefs' | 'paths' | 'volumes'>,
    private readonly start: number,
    private readonly cells: CellList
  ) {}

  /** Those of the next inputs come along, since one question costs as much for many files as for one. */
  async fetchFor(index: number, input: unknown): Promise<void> {
    const project = this.job.volumes?.project
    if (!project || index < this.#fetchedUntil) return
    this.#fetchedUntil = index + (await project.need([input, ...this.#inputsAfter(index)]))
  }

  /** Resolves to whether the call has failed for want of a file that is here now. Rejects if that cannot be had. */
  async mends(index: number, thrown: unknown): Promise<boolean> {
    const { paths, volumes } = this.job
    const complaint = paths.inScriptsWords(complaintOf(thrown))
    const count = this.#restarts.index === index ? this.#restarts.count : 0
    this.#restarts = { index, count: count + 1 }
    const isMended = count < MAX_RESTARTS && (await volumes?.project?.bringNamedIn(complaint))
    // The hooks have seen the path of an error of `fs`.
    const isOfFs = thrown instanceof Error && 'syscall' in thrown
    // Ours name the script's files only to say where a variable is.
    const isOurs = thrown instanceof SerializationError
    if (!isMended && !isOfFs && !isOurs) paths.noteFailure(complaintOf(thrown))
    return isMended === true
  }

  #inputsAfter(index: number): unknown[] {
    const inputs: unknown[] = []
    const from = index + 1 - this.start
    try {
      for (let at = from; at < Math.min(this.cells.count, from + MAX_INPUTS_AHEAD); at++) {
        if (this.cells.bytesOf(at, at + 1) > MAX_BYTES_AHEAD) break
        inputs.push(this.cells.valueAt(at, this.job.inputRefs))
      }
    } catch (error) {
      debug('an input that cannot be decoded fails in its own turn: %s', error)
    }
    return inputs
  }
}
