import { type Unit, UNIT_NAME } from '../../protocol/code/code.js'

const UNIT_FRAME = new RegExp(String.raw`${UNIT_NAME}(\d+):(\d+):(\d+)`, 'g')

/** Compiled code runs under a made-up file name, by which its frames are found and translated. */
export function fileNameOf(unit: Unit, index: number): string {
  return unit.positions ? `${UNIT_NAME}${index}` : unit.file
}

function originalPlace({ positions = [], file }: Unit, line: number, column: number): string {
  let best = 0
  for (
    let at = 0;
    at < positions.length && (positions[at]! < line || (positions[at] === line && positions[at + 1]! <= column));
    at += 4
  )
    best = at
  return `${file}:${positions[best + 2]! + 1}:${positions[best + 3]! + 1}`
}

type Format = (error: Error, frames: { toString(): string }[]) => string

const plainFormat: Format = (error, frames) =>
  [Error.prototype.toString.call(error), ...frames.map(frame => frame.toString())].join('\n    at ')

/** Makes every stack in this process name the user's own file and line. Returns a function that undoes it. */
export function translateStacks(units: Unit[]): () => void {
  const previous = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace')
  if (!units.some(unit => unit.positions)) return () => {}
  const format = (previous?.value as Format | undefined) ?? plainFormat
  Error.prepareStackTrace = (error, frames) =>
    format(error, frames).replace(UNIT_FRAME, (whole, index: string, line: string, column: string) => {
      const unit = units[Number(index)]
      // The source starts on the second line of what is compiled.
      return unit ? originalPlace(unit, Number(line) - 2, Number(column) - 1) : whole
    })
  return () =>
    void (previous
      ? Object.defineProperty(Error, 'prepareStackTrace', previous)
      : Reflect.deleteProperty(Error, 'prepareStackTrace'))
}

/** The worker's own frames would only push the user's out of sight. */
export function dropOwnFrames(thrown: unknown): void {
  if (!(thrown instanceof Error) || typeof thrown.stack !== 'string') return
  const lines = thrown.stack.split('\n')
  const isOwn = (line: string): boolean => /^\s+at /.test(line) && line.includes(import.meta.filename)
  const lastOwn = lines.findLastIndex(isOwn)
  Reflect.set(
    thrown,
    'stack',
    lines.filter((line, at) => !isOwn(line) && !(lastOwn >= 0 && at > lastOwn && line.includes('node:'))).join('\n')
  )
}
