const SAMPLE_MS = 500
const MAX_STEP_MS = 2 * SAMPLE_MS

let lastMs = performance.now()
let asleepMs = 0
let sampler: NodeJS.Timeout | undefined

/**
 * Monotonic time that leaves out spells in which this process did not run. On waking it has not yet read
 * what peers sent meanwhile, so it must not hold that silence against them.
 */
export function awakeMs(): number {
  sampler ??= setInterval(awakeMs, SAMPLE_MS).unref()
  const nowMs = performance.now()
  asleepMs += Math.max(0, nowMs - lastMs - MAX_STEP_MS)
  lastMs = nowMs
  return nowMs - asleepMs
}
