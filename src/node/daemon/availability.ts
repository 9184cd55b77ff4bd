import { canSeeActivity, idleMs } from '../../machine/platform/activity.js'
import { ConfigurationError } from '../../protocol/errors.js'
import type { NodeAvailability } from '../../protocol/messages/membership.js'
import type { Settings } from '../settings.js'
import { type Hours, isWithin, parseHours } from './hours.js'

const LOOK_EVERY_MS = 2000

/** Whether the machine's owner lets this node work right now. */
export class Availability {
  state: NodeAvailability = 'working'
  readonly #facts = { leaving: false, paused: false, inUse: false }
  readonly #hours: Hours | undefined
  readonly #idleAfterMs: number | undefined
  #usedAtMs = -Infinity
  #timer: NodeJS.Timeout | undefined
  #stopped = false

  constructor(
    { hours, idleMinutes }: Settings,
    paused: boolean,
    private readonly onChange: (state: NodeAvailability) => void
  ) {
    if (idleMinutes !== undefined && !canSeeActivity)
      throw new ConfigurationError('--when-idle works on Linux and macOS only. Use --hours, or `pause` and `resume`.')
    this.#facts.paused = paused
    this.#hours = hours === undefined ? undefined : parseHours(hours)
    this.#idleAfterMs = idleMinutes && idleMinutes * 60_000
  }

  async start(): Promise<void> {
    if (this.#idleAfterMs !== undefined) {
      // Remembered, because a terminal takes its time of last use with it when it is closed.
      this.#usedAtMs = Math.max(this.#usedAtMs, performance.now() - Math.max(0, await idleMs()))
    }
    if (this.#stopped) return
    this.update({ inUse: performance.now() - this.#usedAtMs < (this.#idleAfterMs ?? 0) })
    if (this.#hours || this.#idleAfterMs) this.#timer = setTimeout(() => void this.start(), LOOK_EVERY_MS)
  }

  stop(): void {
    this.#stopped = true
    clearTimeout(this.#timer)
  }

  update(change: { leaving?: boolean; paused?: boolean; inUse?: boolean }): void {
    const { leaving, paused, inUse } = Object.assign(this.#facts, change)
    const offHours = this.#hours !== undefined && !isWithin(this.#hours, new Date())
    const reasons = [
      [paused, 'paused'],
      [offHours, 'off-hours'],
      [inUse, 'in-use'],
      [leaving, 'leaving']
    ] as const
    const state = reasons.find(([applies]) => applies)?.[1] ?? 'working'
    if (state !== this.state) this.onChange((this.state = state))
  }
}
