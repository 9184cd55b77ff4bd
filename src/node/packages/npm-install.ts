import { execFile } from 'node:child_process'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { HAS_SYMLINKS, NPM_COMMAND } from '../../machine/platform/system.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import type { Package } from '../../protocol/messages/lease.js'
import { pathWithNode } from '../runtime/environment.js'
import { folderBytes } from './folders.js'

/** Long enough to compile an addon such as SQLite. */
const INSTALL_MS = 15 * 60_000

/** Holds the package's own dependencies at the client's versions, where the client has just one of each. */
function versionsOf(packages: Package[], except: Package): Record<string, string> {
  const unambiguous = packages.filter(
    one =>
      one.name !== except.name &&
      one.name === one.published &&
      packages.every(other => other.name !== one.name || other.version === one.version)
  )
  return Object.fromEntries(unambiguous.map(({ name, version }) => [name, version]))
}

/** Installs one package into `dir/node_modules` with this machine's npm and its settings. Returns the bytes written. */
export async function npmInstall(wanted: Package, all: Package[], dir: string, signal: AbortSignal): Promise<number> {
  const { name, published, version } = wanted
  const dependencies = { [name]: name === published ? version : `npm:${published}@${version}` }
  mkdirSync(dir, { recursive: true })
  // The client runs this package already, so its build script is as trusted as the function is.
  writeFileSync(
    join(dir, 'package.json'),
    JSON.stringify({
      private: true,
      dependencies,
      overrides: versionsOf(all, wanted),
      allowScripts: { [published]: true }
    })
  )
  // Under `npx` or `npm run`, these point npm at the project that the daemon was started from.
  const inherited = Object.entries(process.env).filter(
    ([key]) => !/^(BURLA_|npm_config_(local_)?prefix$|npm_config_(workspaces?|global)$)/i.test(key)
  )
  // Where the package cannot be linked to, it is copied, and has to have its dependencies inside.
  const layout = HAS_SYMLINKS ? [] : ['--install-strategy=shallow']
  try {
    const options = {
      cwd: dir,
      env: { ...Object.fromEntries(inherited), PATH: pathWithNode() },
      shell: NPM_COMMAND.shell,
      timeout: INSTALL_MS,
      maxBuffer: Infinity,
      windowsHide: true,
      signal
    }
    await promisify(execFile)(
      NPM_COMMAND.file,
      ['install', '--no-audit', '--no-fund', '--no-package-lock', '--fetch-retries=0', '--loglevel=error', ...layout],
      options
    )
  } catch (error) {
    const said = ((error as { stderr?: string }).stderr || messageOf(error))
      .trim()
      .split('\n')
      .slice(0, 3)
      .join(' ')
      .slice(0, 500)
    throw new Error(codeOf(error) === 'ENOENT' ? 'this node has no npm' : `npm failed: ${said}`, { cause: error })
  }
  return folderBytes(dir)
}
