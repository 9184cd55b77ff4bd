// A volume has a file's time in whole milliseconds, and gives it the same on every machine.
import { futimesSync, type Stats, utimesSync } from 'node:fs'

/** The system gets seconds as a float and cuts them to microseconds, which would put half of all times just too early. */
const HALF_MICROSECOND_MS = 0.0005

export const fileTimeOf = ({ mtimeMs }: Pick<Stats, 'mtimeMs'>): number =>
  Math.max(0, Math.floor(mtimeMs + HALF_MICROSECOND_MS))

/** `file` is a path or a descriptor. */
export function setFileTime(file: string | number, modifiedMs: number): void {
  const seconds = (modifiedMs + HALF_MICROSECOND_MS) / 1000
  if (typeof file === 'number') futimesSync(file, seconds, seconds)
  else utimesSync(file, seconds, seconds)
}
