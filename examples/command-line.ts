// What the examples have in common as commands.
import { parseArgs, type ParseArgsConfig } from 'node:util'

export function quit(message: string, code = 1): never {
  console.error(message)
  process.exit(code)
}

/** Prints `usage` unless the arguments fit. An error of the example is printed without its stack. */
export function readArguments<const Options extends ParseArgsConfig['options']>(usage: string, options: Options) {
  process.on('uncaughtException', error => quit(`${error.name}: ${error.message}`))
  try {
    const { values, positionals } = parseArgs({ options, allowPositionals: true })
    return positionals.length > 0 ? { flags: values, names: positionals } : quit(usage, 2)
  } catch (error) {
    return quit(`${(error as Error).message}\n${usage}`, 2)
  }
}

export function positive(flag: string, typed: string): number {
  return Number(typed) > 0 && Number(typed) < Infinity ? Number(typed) : quit(`--${flag} takes a number above 0.`, 2)
}

/** Other people's text, on one line, with nothing in it that a terminal would act on. */
export const oneLine = (text: string, most = 100): string =>
  [...text.replace(/[\p{Cc}\s]+/gu, ' ').trim()].slice(0, most).join('')

export const secondsSince = (startMs: number): string => ((performance.now() - startMs) / 1000).toFixed(1)

/** Text as editors save it: UTF-8 with or without a BOM, UTF-16 with one, or else Windows-1252. */
export function decodeText(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder('utf-16le').decode(bytes)
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return new TextDecoder('utf-16be').decode(bytes)
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes)
  } catch {
    // Without `stream`, some releases of Node read it as Latin-1.
    return new TextDecoder('windows-1252').decode(bytes, { stream: true })
  }
}
