// Installs the other majors of Node that tests run: conda-forge's builds where there is micromamba, or else npm's repack.
import { spawnSync } from 'node:child_process'
import { existsSync, rmSync } from 'node:fs'
import { join } from 'node:path'

const dirOf = major => join(import.meta.dirname, '..', 'test', 'node-versions', 'node_modules', `node-${major}`)
const succeeds = (command, ...args) => spawnSync(command, args, { stdio: ['ignore', 2, 2] }).status === 0

function isInstalled(major) {
  if (existsSync(join(dirOf(major), 'bin', 'node'))) return true
  const options = ['--quiet', '--yes', '--override-channels', '--channel', 'conda-forge', '--prefix', dirOf(major)]
  if (succeeds('micromamba', 'create', ...options, `nodejs=${major}`)) return true
  rmSync(dirOf(major), { recursive: true, force: true })
  return false
}

if (process.platform === 'linux' && ![22, 24, 26].every(isInstalled))
  process.exitCode = Number(!succeeds(process.execPath, join(import.meta.dirname, 'setup.js'), 'test/node-versions'))
