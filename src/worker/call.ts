import { AsyncLocalStorage } from 'node:async_hooks'
import { setMaxListeners } from 'node:events'

/** One call of the user's function. */
export class Call {
  isOver = false
  #aborter: AbortController | undefined
  #reason: Error | undefined

  constructor(
    readonly shard: number,
    /** In the job. */
    readonly index: number,
    /** Among the inputs of its caller, which in a pool is one of many. */
    readonly callersIndex: number,
    readonly attempt: number,
    /** Given for a detached job, whose queue may have many. */
    readonly jobId: string | undefined
  ) {}

  get signal(): AbortSignal {
    // Any number of nested calls may listen to it.
    if (!this.#aborter) setMaxListeners(0, (this.#aborter = new AbortController()).signal)
    if (this.#reason) this.#aborter.abort(this.#reason)
    return this.#aborter.signal
  }

  /** It has asked for its signal, so it may want a moment to clean up. */
  get watchesSignal(): boolean {
    return this.#aborter !== undefined
  }

  get isAborted(): boolean {
    return this.#reason !== undefined
  }

  abort(reason: Error): void {
    this.#reason = reason
    this.#aborter?.abort(reason)
  }
}

/** Knows which call the running code belongs to. */
export interface CallTracker {
  readonly areSideBySide: boolean
  current(): Call | undefined
  within<T>(call: Call, action: (argument: unknown) => T, argument: unknown): T
}

export function oneAtATime(): CallTracker {
  let latest: Call | undefined
  return {
    areSideBySide: false,
    current: () => (latest?.isOver ? undefined : latest),
    within(call, action, argument) {
      latest = call
      return action(argument)
    }
  }
}

/** On Node 20 this slows every promise in the process, so only jobs with `concurrency` use it. */
export function sideBySide(): CallTracker {
  const storage = new AsyncLocalStorage<Call>()
  return {
    areSideBySide: true,
    current: () => storage.getStore(),
    within: (call, action, argument) => storage.run(call, action, argument)
  }
}
