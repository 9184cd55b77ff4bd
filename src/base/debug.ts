// The debug log, which `BURLA_DEBUG=mesh,queue` or `BURLA_DEBUG=*` turns on.
import { writeSync } from 'node:fs'
import { format } from 'node:util'

export const DEBUG_AREAS = [
  'base',
  'cli',
  'client',
  'machine',
  'mesh',
  'node',
  'owner',
  'queue',
  'volume',
  'worker'
] as const
export type DebugArea = (typeof DEBUG_AREAS)[number]

export interface Debug {
  /** Takes `%s` and `%d` as `util.format` does. Nothing is formatted while the area is off. */
  (template: string, ...values: unknown[]): void
  /** A handler for an error that changes nothing: `promise.catch(debug.swallow('cannot dial %s', peerId))`. */
  swallow(template: string, ...values: unknown[]): (error: unknown) => undefined
}

const wanted = (process.env.BURLA_DEBUG ?? '')
  .toLowerCase()
  .split(/[\s,]+/)
  .filter(Boolean)
const wantsAll = wanted.some(name => ['*', '1', 'true', 'on'].includes(name))
const isArea = (name: string): name is DebugArea => (DEBUG_AREAS as readonly string[]).includes(name)

/** Not through `process.stderr`, which on a thread waits for the main one, and loses what is left at exit. */
function writeToStderr(line: string): void {
  try {
    writeSync(2, `${line}\n`)
    // eslint-disable-next-line no-restricted-syntax -- the log is closed or full, so there is nowhere to say so
  } catch {
    return
  }
}

let writeLine = writeToStderr

/** For a process whose stderr is not the operator's to read. */
export function sendDebugLinesTo(sink: (line: string) => void): void {
  writeLine = sink
}

/** Passes on a line that another process has already formatted. */
export function relayDebugLine(line: string): void {
  if (wanted.length > 0) writeLine(asOneLine(line))
}

/** What to tell a user whose `BURLA_DEBUG` has a name that turns nothing on. */
export function faultOfDebugSetting(): string | undefined {
  const isOff = wanted.every(name => ['0', 'false', 'off'].includes(name))
  const unknown = wanted.filter(name => !isArea(name))
  if (wantsAll || isOff || unknown.length === 0) return undefined
  return `BURLA_DEBUG has no area named ${unknown.join(' or ')}. Use * or some of: ${DEBUG_AREAS.join(', ')}.`
}

/** Peers choose some of the text, so it may neither start a line of its own nor steer the terminal. */
const asOneLine = (text: string): string => text.replace(/\p{Cc}+/gu, ' ')

/** An error is shown without its stack, but with its causes, which often hold the only useful part. */
function describe(value: unknown, causesLeft = 3): unknown {
  if (!(value instanceof Error)) return value
  const cause: unknown = value instanceof AggregateError ? value.errors[0] : value.cause
  const text = `${value.name}: ${value.message}`
  const showsCause = cause instanceof Error && causesLeft > 0
  return showsCause ? `${text} (${describe(cause, causesLeft - 1) as string})` : text
}

export function debugFor(area: DebugArea): Debug {
  const isOn = wantsAll || wanted.includes(area)
  const debug = (template: string, ...values: unknown[]): void => {
    if (!isOn) return
    const text = format(template, ...values.map(value => describe(value)))
    writeLine(`${new Date().toISOString()} burla:${area} ${process.pid} ${asOneLine(text)}`)
  }
  debug.swallow =
    (template: string, ...values: unknown[]) =>
    (error: unknown): undefined => {
      debug(`${template}: %s`, ...values, error)
    }
  return debug
}
