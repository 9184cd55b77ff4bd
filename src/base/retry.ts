import { setTimeout as sleep } from 'node:timers/promises'

export interface RetryPlan {
  /** The pause after each failure. */
  everyMs: number
  /** Counted from the first failure, so that a slow first attempt still gets a second. Default: for ever. */
  forMs?: number
  /** Ends a pause, with an `AbortError`. */
  signal?: AbortSignal
  /** Whether an error may pass by itself. Any other is thrown at once. */
  when(error: unknown): boolean
  /** Gets each error that is followed by another attempt: usually `debug.swallow(…)`. */
  log(error: unknown): void
}

/** Repeats `attempt` until it succeeds. When the time is up, the last error is thrown. */
export async function retry<T>(attempt: () => Promise<T>, plan: RetryPlan): Promise<T> {
  const { everyMs, forMs = Infinity, signal } = plan
  let deadlineMs: number | undefined
  for (;;) {
    try {
      return await attempt()
    } catch (error) {
      const isLate = deadlineMs !== undefined && performance.now() >= deadlineMs
      if (isLate || !plan.when(error)) throw error
      deadlineMs ??= performance.now() + forMs
      plan.log(error)
    }
    await sleep(everyMs, undefined, { signal })
  }
}
