// The two things that `burla-node map` can run, each as a function, its inputs, and a way to read its results.
import { existsSync, readFileSync } from 'node:fs'
import { basename, resolve } from 'node:path'
import { runInThisContext } from 'node:vm'
import type * as Burla from '../../index.js'
import { type CommandOutcome, RUN_COMMAND } from '../../protocol/code/command.js'
import { ConfigurationError, messageOf } from '../../protocol/errors.js'
import { stringsIn } from '../../protocol/mentions.js'
import { toJson } from '../../protocol/values/json.js'
import { importUserModule, libraryFor } from '../user-module.js'
import { folded, type Row } from './rows.js'
import type { Template } from './template.js'

const MAX_WORDS_PER_ROW = 100

type Call = (input: unknown) => unknown

export interface Printed {
  stdout?: Uint8Array | string
  stderr?: Uint8Array | string
  /** For `--json`. */
  fields: Record<string, unknown>
}

export interface Work {
  library: typeof Burla
  fn: Call
  inputs: unknown[]
  /** All in the inputs that may name a file. */
  words: string[]
  /** `outcome` is an error if it `hasFailed`. */
  read(outcome: unknown, hasFailed: boolean): Printed
}

/** From text, since a bundle's code changes with each release and would then match no checkpoint. */
function made(source: string, name: string, ...captured: unknown[]): Call {
  const fn = (runInThisContext(source) as (...args: unknown[]) => Call)(...captured)
  return Object.defineProperty(fn, 'name', { value: name })
}

const COMMAND = `place => argv => globalThis[Symbol.for('${RUN_COMMAND}')](argv, place)`
const WITH_ALIASES = `(fn, aliases) => row => {
  for (const [alias, name] of aliases) Object.defineProperty(row, alias, { get: () => row[name], set: value => (row[name] = value) })
  return fn(row)
}`

export function commandWork(words: string[], template: Template, rows: Row[], volume: string | undefined): Work {
  const library = libraryFor<typeof Burla>()
  const commands = rows.map((row, index) => template.fill(row, index))
  return {
    library,
    fn: made(COMMAND, basename(words[0]!), volume === undefined ? process.cwd() : library.volume(volume)),
    inputs: commands,
    words: commands.flat(),
    read(outcome) {
      const { stdout, stderr, exitCode = null } = outcome as Partial<CommandOutcome>
      return { stdout, stderr, fields: { exitCode } }
    }
  }
}

/** How the module may spell the columns, such as `fileName` for a header `FILENAME`. */
function aliasesFor(names: string[], source: string): [alias: string, name: string][] {
  const words = [...source.matchAll(/[\p{ID_Continue}$]+/gu), ...source.matchAll(/(?<=\[['"]).+?(?=['"]\])/g)].map(
    ([word]) => word
  )
  return [...new Set([...words, ...names.map(folded)])].sort().flatMap(alias => {
    const matching = names.filter(name => folded(name) === folded(alias))
    return matching.length === 1 && !names.includes(alias) ? [[alias, matching[0]!]] : []
  })
}

async function exportedFunction(path: string, name: string | undefined): Promise<Call> {
  if (!existsSync(path)) throw new ConfigurationError(`${path} does not exist.`)
  const exported = await importUserModule(resolve(path)).catch((error: unknown) => {
    throw new ConfigurationError(`${path} cannot be loaded: ${messageOf(error)}`)
  })
  const names = Object.keys(exported).filter(key => typeof exported[key] === 'function')
  const chosen = name ?? (names.length === 1 ? names[0]! : 'default')
  if (names.includes(chosen)) return exported[chosen] as Call
  const remedy =
    names.length > 0 ? `Choose one of ${names.join(', ')} with --export.` : 'Write `export default row => …`.'
  throw new ConfigurationError(`${path} exports no ${name ? `function ${name}` : 'default function'}. ${remedy}`)
}

export async function moduleWork(path: string, name: string | undefined, rows: Row[]): Promise<Work> {
  const fn = await exportedFunction(path, name)
  const inputs = rows.map(row => row.value())
  const [first] = rows
  const aliases = first?.headerLine ? aliasesFor(first.names, readFileSync(path, 'utf8')) : []
  return {
    library: libraryFor(resolve(path)),
    fn: made(WITH_ALIASES, basename(path), fn, aliases),
    inputs,
    words: inputs.flatMap(input => stringsIn(input, MAX_WORDS_PER_ROW)),
    read(result, hasFailed) {
      if (hasFailed) return { fields: {} }
      const text = typeof result === 'string' ? result : toJson(result)
      return { stdout: result === undefined ? '' : `${text}\n`, fields: { result: result ?? null } }
    }
  }
}
