import { statSync } from 'node:fs'
import { isIP } from 'node:net'
import { resolve } from 'node:path'
import { InvalidArgumentError } from 'commander'
import { is } from 'valibot'
import { parseHours } from '../node/daemon/hours.js'
import { parseAddress } from '../protocol/addresses.js'
import { label, text } from '../protocol/messages/fields.js'
import { imageName } from '../protocol/messages/lease.js'

/** Returns a saved setting to its default. */
export const AUTO = 'auto'

export function orAuto<T>(parse: (typed: string) => T): (typed: string) => T | typeof AUTO {
  return typed => (typed === AUTO ? AUTO : parse(typed))
}

export function numberFrom(least: number, unit: string): (typed: string) => number {
  return typed => {
    if (/^(\d+\.?\d*|\.\d+)$/.test(typed) && Number(typed) >= least && Number(typed) <= 1e6) return Number(typed)
    throw new InvalidArgumentError(`Give a number of ${unit}, at least ${least}.`)
  }
}

export function countFrom(least: number): (typed: string) => number {
  return typed => {
    if (/^\d{1,9}$/.test(typed) && Number(typed) >= least) return Number(typed)
    throw new InvalidArgumentError(`Give a whole number, at least ${least}.`)
  }
}

/** A count, or indexes as Docker's own flag takes them. */
export function gpus(typed: string): number | number[] | typeof AUTO {
  if (typed === 'all') return AUTO
  if (/^(\d{1,2}|none)$/.test(typed)) return Number(typed) || 0
  const [, indexes] = /^(?:device=)?(\d{1,2}(?:,\d{1,2}){0,63})$/.exec(typed) ?? []
  if (indexes) return [...new Set(indexes.split(',').map(Number))]
  throw new InvalidArgumentError('Give a count, `all`, `none`, or indexes from nvidia-smi such as device=0,2.')
}

export function image(typed: string): string {
  if (is(imageName, typed)) return typed
  throw new InvalidArgumentError('Give the name of a Docker image, such as node:22-slim.')
}

export function folder(typed: string): string {
  if (typed !== '' && statSync(typed, { throwIfNoEntry: false })?.isDirectory() !== false) return resolve(typed)
  throw new InvalidArgumentError('Give the path of a folder.')
}

export function port(typed: string): number {
  if (/^\d+$/.test(typed) && Number(typed) < 65536) return Number(typed)
  throw new InvalidArgumentError('Give a port from 1 to 65535, or 0 for any free one.')
}

export function host(typed: string): string {
  if (isIP(typed) || typed === 'localhost') return typed === 'localhost' ? '127.0.0.1' : typed
  throw new InvalidArgumentError('Give an IP address of this machine; auto means all.')
}

/** `PORT`, or `HOST:PORT`. */
export function listener(typed: string): { host: string; port: number } {
  const [, address = '127.0.0.1', number = ''] = /^(?:\[?(.+?)\]?:)?([^:]*)$/.exec(typed) ?? []
  return { host: host(address), port: port(number) }
}

export function name(typed: string): string {
  if (is(label, typed) && typed.trim()) return typed
  throw new InvalidArgumentError('Give a name of 1 to 128 characters, with no control characters.')
}

export function hours(typed: string): string {
  parseHours(typed)
  return typed
}

export function command(typed: string): string {
  if (typed.trim() && is(text, typed)) return typed
  throw new InvalidArgumentError('Give a shell command.')
}

export function peers(typed: string, earlier: string[] = []): string[] {
  return typed === 'none' ? [] : [...earlier, parseAddress(typed, '--peer')]
}
