// Our errors are mostly made long after the call that caused them, so their own stacks name only our bundle.
import { BurlaError } from '../protocol/errors.js'
import type { AnyFunction } from '../protocol/values/kinds.js'

const FRAME = /^\s+at /
/** Room for our own frames above the user's. */
const OWN_FRAMES = 6
const MAX_SITES_PER_TURN = 32

/** A frame with no file, such as that of `Array.map`, is nobody's. */
const isUsers = (frame: string): boolean =>
  /:\d+/.test(frame) && !frame.includes(import.meta.filename) && !/[ (]node:/.test(frame)

/** A message may have lines that look like frames, so only those at the end count. */
function framesOf(stack: unknown): string[] {
  const lines = String(stack).split('\n')
  return lines.slice(lines.findLastIndex(line => !FRAME.test(line)) + 1)
}

/** Where the user has called the library. Make it before anything is awaited. */
export class CallSite {
  readonly #holder: { stack?: unknown } = {}

  constructor() {
    const limit = Error.stackTraceLimit
    Reflect.set(Error, 'stackTraceLimit', limit + OWN_FRAMES)
    Error.captureStackTrace(this.#holder)
    Reflect.set(Error, 'stackTraceLimit', limit)
  }

  /** Makes the stack of an error of ours start here, unless it starts in the user's code. Anything else is left alone. */
  claim<Thrown>(error: Thrown): Thrown {
    if (!(error instanceof BurlaError)) return error
    const [top] = framesOf(error.stack)
    if (top !== undefined && isUsers(top)) return error
    const frames = framesOf(this.#holder.stack)
    const start = frames.findIndex(isUsers)
    const shown = start < 0 ? [] : frames.slice(start).filter(frame => !frame.includes(import.meta.filename))
    Reflect.set(error, 'stack', [`${error.name}: ${error.message}`, ...shown].join('\n'))
    return error
  }
}

/** Runs `action` for the user's call that is under way, which gets the blame for what it throws or rejects with. */
export function atCallSite<Result>(action: () => Result, siteNow = (): CallSite => new CallSite()): Result {
  let result: Result
  try {
    result = action()
  } catch (error) {
    throw new CallSite().claim(error)
  }
  if (!(result instanceof Promise)) return result
  const site = siteNow()
  return result.catch((error: unknown) => {
    throw site.claim(error)
  }) as Result
}

/** Reading the stack costs more than a `.remote()` does. Many calls in one turn come from a loop, so they share a site. */
function sitesOfMethod(): () => CallSite {
  let callsInTurn = 0
  let latest: CallSite
  return () => {
    if (callsInTurn === 0) queueMicrotask(() => (callsInTurn = 0))
    callsInTurn++
    if (callsInTurn <= MAX_SITES_PER_TURN) latest = new CallSite()
    return latest
  }
}

/** Makes each of a handle's methods run by `atCallSite`. */
export function withCallSites<Handle extends object>(handle: Handle): Handle {
  for (const [name, member] of Object.entries(handle)) {
    if (typeof member !== 'function') continue
    const siteNow = sitesOfMethod()
    const method = (...args: unknown[]): unknown =>
      atCallSite((): unknown => Reflect.apply(member as AnyFunction, handle, args), siteNow)
    Reflect.set(handle, name, method)
  }
  return handle
}

/** For a stream that does not look after that itself. */
export async function* claimedBy<Item>(
  site: CallSite,
  stream: AsyncGenerator<Item, void, undefined>
): AsyncGenerator<Item, void, undefined> {
  try {
    yield* stream
  } catch (error) {
    throw site.claim(error)
  }
}
