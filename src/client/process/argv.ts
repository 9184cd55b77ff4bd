// The script's arguments, which workers have in `process.argv`.
import { notifyOnce } from '../terminal.js'
import { hasWord, sourceWith } from './sources.js'

/** They are part of a lease's header, whose size is limited. */
const MAX_ARGV_KB = 256
/** As a member, or in a pattern. A mere variable of that name is not the process's. */
const ARGV = /\.\s*argv\b|\[['"`]argv['"`]\]|[{,]\s*argv\b[^{}]*\}\s*=(?![=>])/
/** Node's own parser takes them from the process unless it is given `args`. */
const PARSE_ARGS = /\bparseArgs\)?\((?!\s*\{\s*args\b)/

/** Whether the user's functions read `process.argv`, as far as their text shows. */
export function mentionsArgv(code: Uint8Array): boolean {
  const readsMember = ARGV.test(sourceWith('argv', code)) && hasWord('process', code)
  return readsMember || PARSE_ARGS.test(sourceWith('parseArgs', code))
}

export function argvToSend(code: Uint8Array): string[] {
  const argv = Array.from(process.argv, String)
  const fits = Buffer.byteLength(JSON.stringify(argv)) <= MAX_ARGV_KB * 1024
  if (fits) return argv
  if (mentionsArgv(code))
    notifyOnce(
      `the script's arguments are over ${MAX_ARGV_KB} KB, so process.argv lacks them on workers. Copy them into a variable outside the function.`
    )
  return argv.slice(0, 2)
}
