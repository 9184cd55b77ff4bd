// Where a machine keeps its Pythons.
import { execFile, type ExecFileException } from 'node:child_process'
import { existsSync, readdirSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { codeOf, messageOf } from '../../protocol/errors.js'

const debug = debugFor('machine')

export const ANSWER_MS = 20_000
const CONDAS = ['miniconda3', 'anaconda3', 'miniforge3', 'mambaforge', '.conda']

function namesIn(dir: string): string[] {
  try {
    return readdirSync(dir).map(name => join(dir, name))
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') debug('cannot look for Pythons in %s: %s', dir, error)
    return []
  }
}

/** Paths with a version in their name, best first. pyenv's shims are there for versions that they refuse to run. */
export function installedPythons(): [version: string, command: string][] {
  const home = homedir()
  const managed = [
    join(process.env.PYENV_ROOT ?? join(home, '.pyenv'), 'versions'),
    join(home, '.local', 'share', 'uv', 'python'),
    ...CONDAS.map(conda => join(home, conda, 'envs'))
  ]
  const prefixes = [...CONDAS.map(conda => join(home, conda)), ...managed.flatMap(namesIn)]
  const onPath = (process.env.PATH ?? '').split(delimiter).filter(dir => dir && basename(dir) !== 'shims')
  return [...onPath, ...prefixes.map(prefix => join(prefix, 'bin'))].flatMap(namesIn).flatMap(path => {
    const [, version] = /^python(3\.\d\d?)$/.exec(basename(path)) ?? []
    return version && existsSync(path) ? [[version, path] as [string, string]] : []
  })
}

export interface Python {
  /** Such as `3.12`. */
  version: string
  /** The program itself, with no link, shim or virtual environment in between. */
  executable: string
  basePrefix: string
}

const DESCRIBE = `import os, sys
print(sys.implementation.name, "%d.%d" % sys.version_info[:2])
print(os.path.realpath(sys.executable))
print(sys.base_prefix)`

/** Node's own message has the whole command line. */
function whyNotRun(error: unknown): string {
  const { stderr = '', code, signal } = error as ExecFileException
  const lastWords = stderr.split('\n').findLast(line => /\berror\b|Error:/i.test(line)) ?? stderr.split('\n')[0]
  if (lastWords) return lastWords.trim().slice(0, 300)
  if (signal) return `it was ended by ${signal}`
  return typeof code === 'number' ? `it exited with code ${code}` : messageOf(error)
}

/** Rejects unless it runs, and is CPython, whose functions no other can load. */
export async function describePython(command: string, env = process.env): Promise<Python> {
  const args = ['-I', '-S', '-c', DESCRIBE]
  const options = { timeout: ANSWER_MS, killSignal: 'SIGKILL', env } as const
  const { stdout } = await promisify(execFile)(command, args, options).catch((error: unknown) => {
    throw Object.assign(error as Error, { message: whyNotRun(error) })
  })
  const [, version, executable = command, basePrefix = ''] =
    /^cpython (3\.\d\d?)\r?$(?:\n(.*)\r?\n(.*))?/m.exec(stdout) ?? []
  if (!version) throw new Error(`${command} is not CPython 3`)
  return { version, executable, basePrefix }
}
