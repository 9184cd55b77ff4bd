import { appendFileSync, mkdirSync, readFileSync, renameSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { MIB } from '../../protocol/limits.js'
import { machineDir } from '../settings.js'
import type { DaemonEvent } from './daemon.js'

const FILE_BYTES = 2 * MIB
const MAX_TEXT_CHARS = 4000

export type LoggedEvent = DaemonEvent & { time: string }

/** The key must not reach a file that people paste into bug reports. */
const harmless = (_key: string, value: unknown): unknown =>
  typeof value === 'string' ? value.replace(/burla1_[\w-]+/g, 'TOKEN').slice(0, MAX_TEXT_CHARS) : value

/** A daemon's events as JSON lines, in two files of bounded size. */
export class EventLog {
  readonly path: string

  constructor(home: string) {
    this.path = join(machineDir(home), 'daemon.log')
  }

  write(event: DaemonEvent): void {
    const line = `${JSON.stringify({ version: 1, time: new Date(), ...event }, harmless)}\n`
    try {
      const bytes = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0
      if (bytes === 0) mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 })
      if (bytes + Buffer.byteLength(line) > FILE_BYTES) renameSync(this.path, `${this.path}.1`)
      appendFileSync(this.path, line, { mode: 0o600 })
    } catch {
      // A full disk is no reason to stop working.
    }
  }

  /** Oldest first, without lines that a power cut has damaged. */
  read(): LoggedEvent[] {
    const attempt = <T>(action: () => T[]): T[] => {
      try {
        return action()
      } catch {
        return []
      }
    }
    return [`${this.path}.1`, this.path]
      .flatMap(path => attempt(() => readFileSync(path, 'utf8').split('\n')))
      .flatMap(line => attempt(() => [JSON.parse(line) as LoggedEvent]))
      .filter(entry => typeof entry?.time === 'string')
  }
}
