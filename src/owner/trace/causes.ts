import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { KIB, MIB } from '../../protocol/limits.js'
import type { Failure } from '../../protocol/messages/lease.js'
import { type Cause, TRACE_LIMITS } from '../../protocol/messages/watch.js'
import { decodeValue } from '../../protocol/values/cells.js'
import type { Refs } from '../../protocol/values/kinds.js'

const debug = debugFor('owner')

type Described = Pick<Cause, 'name' | 'message' | 'stack'>

const OTHERS = 'Other errors'
const MAX_THROWN_BYTES = 16 * MIB
const UNREADABLE: Described = { name: 'Error', message: 'Only the job’s caller can read this error.', stack: '' }

/** Only the script has the job's classes, and an error can be read without its own. */
const WITHOUT_CODE: Refs = {
  idOf: () => undefined,
  valueOf: () => Object.create(Error.prototype) as object,
  canInherit: () => false,
  hiddenStateOf: () => undefined,
  adopt: blank => blank,
  restoreHiddenState: () => {}
}

const cut = (value: unknown, chars: number): string =>
  typeof value === 'string' ? value.slice(0, chars).toWellFormed() : ''

function describeThrown(payload: Uint8Array): Described {
  if (payload.length > MAX_THROWN_BYTES) return UNREADABLE
  try {
    const error = decodeValue(payload, WITHOUT_CODE) as Error & { traceback?: unknown }
    return {
      name: cut(error.name, 200) || 'Error',
      message: cut(error.message, KIB),
      stack: cut(error.traceback ?? error.stack, 4 * KIB)
    }
  } catch (error) {
    debug('cannot read what a call threw, for its trace: %s', error)
    return UNREADABLE
  }
}

function describe({ cause, detail = '', payload }: Failure): Described {
  if (payload) return describeThrown(payload)
  if (cause === 'timeout') return { name: 'FunctionTimeoutError', message: 'The call ran out of time.', stack: '' }
  return cause === 'memory'
    ? { name: 'OutOfMemoryError', message: cut(detail, KIB), stack: '' }
    : { name: 'WorkerCrashError', message: cut(`The worker ${detail}`, KIB), stack: '' }
}

/** Without what tends to differ from input to input: quoted text, paths, and words with digits. */
function keyOf({ name, message }: Described): string {
  const [firstLine = ''] = message.split('\n')
  const words = firstLine.replace(/"[^"]*"|(?<!\w)'[^']*'/g, '0')
  return `${name}: ${words.replace(/\S+/g, word => (/[\d/\\]/.test(word) ? '…' : word))}`
}

/** A job's failed inputs, grouped by what went wrong. */
export class Causes {
  /** At most `TRACE_LIMITS.causes`, of which the last is kept for `OTHERS`. */
  readonly #byKey = new Map<string, Cause>()

  get all(): Cause[] {
    return [...this.#byKey.values()]
  }

  add(failure: Failure, index: number, node: string): void {
    const described = describe(failure)
    const own = keyOf(described)
    const hasOwnGroup = this.#byKey.has(own) || this.#byKey.size < TRACE_LIMITS.causes - 1
    const key = hasOwnGroup ? own : OTHERS
    const name = hasOwnGroup ? described.name : OTHERS
    const cause = getOrAdd(this.#byKey, key, () => ({ key, ...described, name, count: 0, inputs: [], nodes: [] }))
    cause.count++
    if (cause.count <= TRACE_LIMITS.inputsPerCause) cause.inputs.push(index)
    if (!cause.nodes.includes(node)) cause.nodes.push(node)
  }
}
