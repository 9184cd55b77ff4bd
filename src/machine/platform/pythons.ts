// Where a machine keeps its Pythons.
import { execFile } from 'node:child_process'
import { existsSync, readdirSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, delimiter, join } from 'node:path'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'

const debug = debugFor('machine')

const ANSWER_MS = 20_000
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

/** Such as `3.12`. Undefined unless it runs, and is CPython, whose functions no other can load. */
export async function versionOfPython(command: string): Promise<string | undefined> {
  const script = 'import sys; print(sys.implementation.name, "%d.%d" % sys.version_info[:2])'
  const answer = await promisify(execFile)(command, ['-I', '-S', '-c', script], { timeout: ANSWER_MS }).catch(
    debug.swallow('cannot run %s', command)
  )
  return /^cpython (3\.\d\d?)$/m.exec(answer?.stdout ?? '')?.[1]
}
