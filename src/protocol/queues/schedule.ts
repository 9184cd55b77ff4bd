import { Cron } from 'croner'
import { ConfigurationError, messageOf } from '../errors.js'
import type { Schedule } from '../messages/queue.js'

/** The first tick after that moment; Infinity if there is none. Ticks of `everyMs` count from `deployedMs`. */
export function nextTick(schedule: Schedule, deployedMs: number, afterMs: number): number {
  if ('cron' in schedule)
    return new Cron(schedule.cron, { timezone: schedule.timezone }).nextRun(new Date(afterMs))?.getTime() ?? Infinity
  return deployedMs + Math.max(1, Math.floor((afterMs - deployedMs) / schedule.everyMs) + 1) * schedule.everyMs
}

/** The last tick that is after `afterMs` and not after `nowMs`. */
export function latestTick(schedule: Schedule, deployedMs: number, afterMs: number, nowMs: number): number | undefined {
  // Looking back by ever longer steps finds it in a few, however long the gap and however frequent the ticks.
  for (let backMs = 1000; ; backMs *= 4) {
    const fromMs = Math.max(afterMs, nowMs - backMs)
    let latest: number | undefined
    for (let tick = fromMs; (tick = nextTick(schedule, deployedMs, tick)) <= nowMs;) latest = tick
    if (latest !== undefined || fromMs === afterMs) return latest
  }
}

export function checkSchedule(schedule: Schedule): void {
  if (!('cron' in schedule)) return
  try {
    new Intl.DateTimeFormat('en', { timeZone: schedule.timezone })
  } catch {
    throw new ConfigurationError(
      `schedule.timezone must be a name such as "Europe/Berlin"; got "${schedule.timezone}".`
    )
  }
  const wrong = (why: string): Error =>
    new ConfigurationError(`schedule.cron "${schedule.cron}" cannot be used: ${why}`)
  let tick: number
  try {
    tick = nextTick(schedule, 0, Date.now())
  } catch (error) {
    throw wrong(
      `${messageOf(error).replace(/^CronPattern: /, '')}\nIts fields are minute, hour, day, month and weekday, as in "0 6 * * *".`
    )
  }
  if (tick === Infinity) throw wrong('it names no time to come.')
}
