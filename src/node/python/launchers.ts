// The files of a layout by which Python, and each program that a package installs, start in the script's environment.
import { readdirSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { inQuotes } from '../../base/shell.js'
import { isLoader } from '../../machine/platform/libraries.js'
import type { Python } from '../../machine/platform/pythons.js'
import type { Layout } from '../../volumes/environments/layouts.js'
import { PYTHON_DIR, startOf } from '../runtime/python-program.js'
import { Folder, type Mode, type Parts } from './parts.js'

const BIN = `${Folder.venv}/bin`
/** The layout's own Python has the first names, and a worker's Node is the node's. */
const NOT_LAUNCHED = /^(python[\d.]*|node)$/

const shellScript = (words: string[]): string => `#!/bin/sh\nexec ${words.join(' ')} "$@"\n`

export const pythonOf = (layout: Layout): string => join(layout.dir, BIN, 'python')

/** The C library's own loader runs a program on that library, and not on the machine's. */
function onBorrowedLibc(layout: Layout, executable: string): string {
  const libc = join(layout.dir, Folder.libc)
  const loader = join(libc, readdirSync(libc).find(isLoader) ?? 'ld.so')
  const libraries = `${libc}:${join(layout.dir, Folder.libraries)}`
  const searched = `${inQuotes(libraries)}"\${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"`
  return shellScript([inQuotes(loader), '--library-path', searched, '--argv0', '"$0"', inQuotes(executable)])
}

/** A virtual environment, so that neither the worker nor a Python that it starts sees the machine's own packages. */
export function writeVenv(layout: Layout, { version, executable, basePrefix }: Python, borrowsLibc: boolean): void {
  const bin = layout.makeFolder(BIN)
  const settings = [`home = ${join(basePrefix, 'bin')}`, 'include-system-site-packages = false']
  layout.write(`${Folder.venv}/pyvenv.cfg`, `${settings.join('\n')}\n`)
  for (const name of ['python', 'python3', `python${version}`]) {
    rmSync(join(bin, name), { force: true })
    if (borrowsLibc) layout.write(`${BIN}/${name}`, onBorrowedLibc(layout, executable), true)
    else symlinkSync(executable, join(bin, name))
  }
  // First on the path, since some systems have a `sitecustomize` in their standard library.
  const line = `import sys; sys.path.insert(0, ${JSON.stringify(join(layout.dir, Folder.boot))})\n`
  for (const suffix of ['', 't'])
    layout.write(`${Folder.venv}/lib/python${version}${suffix}/site-packages/boot.pth`, line)
}

/** `ownDir` has our own programs, as the job's processes reach it. */
export function writeLaunchers(
  layout: Layout,
  parts: Parts,
  python: string,
  ownDir: string,
  { inContainer, hasOwnPackages }: Mode
): void {
  const { index, modules, programs } = parts
  const { prefix, sites, isConda, basePrefix } = index
  layout.write(
    'environment.json',
    JSON.stringify({ modules, prefix, basePrefix, sites, isConda, inContainer, hasOwnPackages })
  )
  const boot = [
    'import sys',
    `sys.path.insert(0, ${JSON.stringify(join(ownDir, PYTHON_DIR))})`,
    'from burla_node._worker.environment.entering import enter_as_child',
    'enter_as_child(__file__)'
  ]
  layout.write(`${Folder.boot}/sitecustomize.py`, `${boot.join('\n')}\n`)
  for (const folder of [Folder.libraries, Folder.resolved]) layout.makeFolder(folder)
  const start = [python, ...startOf('_worker.environment.programs', ownDir)].map(inQuotes)
  for (const name of programs.keys()) {
    if (!NOT_LAUNCHED.test(name)) layout.write(`${BIN}/${name}`, shellScript([...start, inQuotes(name)]), true)
  }
}
