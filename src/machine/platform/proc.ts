// What Linux tells of another process of this user. Empty elsewhere, and for one that has ended.
import { readOrEmpty } from './system.js'

const listIn = (pid: number, name: string): string[] =>
  Buffer.from(readOrEmpty(`/proc/${pid}/${name}`), 'latin1')
    .toString()
    .split('\0')
    .slice(0, -1)

export const argumentsOf = (pid: number): string[] => listIn(pid, 'cmdline')

/** As they were at its start. */
export function variablesOf(pid: number): Record<string, string> {
  const split = (entry: string): [string, string] => [
    entry.slice(0, entry.indexOf('=')),
    entry.slice(entry.indexOf('=') + 1)
  ]
  return Object.fromEntries(listIn(pid, 'environ').map(split))
}
