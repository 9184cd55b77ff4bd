// What the `files` option asks for.
import { realpathSync } from 'node:fs'
import { decodeCbor } from '../../protocol/cbor.js'
import type { Code } from '../../protocol/code/code.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { stringsIn } from '../../protocol/mentions.js'
import { FROM_SHELL, type FromShell, type ProjectOrder } from '../../protocol/messages/project.js'
import { MAX_WIRE_DEPTH } from '../../protocol/values/cells.js'
import type { WorkerOptions } from './types.js'

/** More than these are data, and not the names of a few files. */
const MAX_CAPTURED_STRINGS = 2000
const MAX_STEP_BYTES = 1024 * 1024
/** A string in source code, or a template up to its first placeholder. */
const LITERAL = /'([^'\n\\]+)'|"([^"\n\\]+)"|`([^`\n\\$]+)[`$]/g

/** The strings in the function's source, and among what it captures. */
export function stringsOfCode({ units, steps }: Code): string[] {
  const literals = units.flatMap(({ source }) => [...source.matchAll(LITERAL)].map(([, ...groups]) => groups.join('')))
  const decoded = steps.filter(step => step.length <= MAX_STEP_BYTES).map(step => decodeCbor(step, MAX_WIRE_DEPTH))
  // The numbers in an encoded value are mostly its kinds.
  const values = stringsIn(decoded, 8 * MAX_CAPTURED_STRINGS).filter(text => !/^\d+$/.test(text))
  return [...new Set([...literals, ...values])].slice(0, MAX_CAPTURED_STRINGS)
}

/** `folder` is undefined inside a function. */
export function projectOf(
  files: WorkerOptions['files'],
  folder: string | undefined,
  captured: () => string[]
): ProjectOrder | undefined {
  if (!files) return undefined
  if (folder === undefined)
    throw new ConfigurationError(
      'files cannot be given inside a function, nor where the working directory is gone.\nPut what a nested job needs in a volume.'
    )
  const root = realpathSync.native(folder)
  if (files === true) return { root, captured: captured() }
  const shell = Reflect.get(files, FROM_SHELL) as FromShell | undefined
  return { root, globs: [...files], shell, captured: captured() }
}
