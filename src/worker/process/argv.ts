// Gives a worker its script's `process.argv` for the time of a job.
import { existsSync } from 'node:fs'
import Module from 'node:module'
import { unwatched } from '../paths/fs-hooks.js'

const IN_PACKAGE = /[\\/]node_modules[\\/]/

/** Changed in place, since modules hold on to it. */
const { argv } = process
const own = [...argv]
let scriptFile: string | undefined

function replaceWith(given: string[]): void {
  argv.length = 0
  for (const argument of given) argv.push(argument)
  process.argv = argv
}

/**
 * Packages resolve `process.argv[1]` to learn whether they are the main program, and would throw on a node that lacks
 * the script. So that path resolves to itself, by `realpath` and by `require.resolve`.
 */
export const isScriptFile = (path: unknown): boolean => scriptFile !== undefined && path === scriptFile

/** Once. */
export function hookResolve(): void {
  const original = Reflect.get(Module, '_resolveFilename') as (...args: unknown[]) => string
  const apply = (_: unknown, self: unknown, args: [string]): string => {
    const isMissingScript = isScriptFile(args[0]) && !unwatched(() => existsSync(args[0]))
    return isMissingScript ? args[0] : Reflect.apply(original, self, args)
  }
  Reflect.set(Module, '_resolveFilename', new Proxy(original, { apply }))
}

/** Returns a function to call once the job has loaded. */
export function takeArgv(given: string[] | undefined): () => void {
  if (!given) return () => {}
  replaceWith(given)
  scriptFile = given[1]
  // Functions start Node by it, and the script's Node may not be here.
  if (!existsSync(given[0] ?? '')) argv[0] = process.execPath
  // The script is a package's own program, and a copy of that package must not take itself to be running as one.
  const isPackagesProgram = scriptFile !== undefined && IN_PACKAGE.test(scriptFile)
  if (!isPackagesProgram) return () => {}
  argv[1] = own[1]!
  return () => void (argv[1] = given[1]!)
}

export function restoreArgv(): void {
  replaceWith(own)
  scriptFile = undefined
}
