import { appendFileSync, mkdirSync, readFileSync, renameSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import { machineDir } from '../settings.js'
import type { DaemonEvent } from './events.js'

const debug = debugFor('node')

const FILE_NAME = 'daemon.log'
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
    this.path = join(machineDir(home), FILE_NAME)
  }

  write(event: DaemonEvent): void {
    const line = `${JSON.stringify({ version: 1, time: new Date(), ...event }, harmless)}\n`
    try {
      const bytes = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0
      if (bytes === 0) mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 })
      if (bytes + Buffer.byteLength(line) > FILE_BYTES) renameSync(this.path, `${this.path}.1`)
      appendFileSync(this.path, line, { mode: 0o600 })
    } catch (error) {
      // A full disk is no reason to stop working.
      debug('cannot write to %s: %s', this.path, error)
    }
  }

  read(): LoggedEvent[] {
    return eventsLoggedIn(dirname(this.path))
  }
}

/** Of one machine's folder. Oldest first, without lines that a power cut has damaged. */
export function eventsLoggedIn(dir: string): LoggedEvent[] {
  const path = join(dir, FILE_NAME)
  return [`${path}.1`, path].flatMap(eventsIn).filter(entry => typeof entry?.time === 'string')
}

function eventsIn(path: string): LoggedEvent[] {
  return linesOf(path).flatMap(line => {
    try {
      return [JSON.parse(line) as LoggedEvent]
    } catch (error) {
      debug('%s: passing over a damaged line: %s', path, error)
      return []
    }
  })
}

function linesOf(path: string): string[] {
  try {
    return readFileSync(path, 'utf8').split('\n').filter(Boolean)
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') debug('cannot read %s: %s', path, error)
    return []
  }
}
