// Installs conda-forge's Node for Windows, and makes the Wine prefix of which each test machine gets a copy.
import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CACHE, NODE_DIR, TEMPLATE, wineEnvironment } from './wine.js'

function run(remedy, [command, ...args], env) {
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2], env })
  if (status === 0) return
  console.error(`${command} has failed${error ? ` (${error.code})` : ''}. ${remedy}`)
  process.exit(1)
}

function once(dir, make) {
  const stamp = join(dir, '.made')
  if (existsSync(stamp)) return
  rmSync(dir, { recursive: true, force: true })
  make()
  writeFileSync(stamp, '')
}

mkdirSync(CACHE, { recursive: true })
once(NODE_DIR, () => {
  const source = ['--override-channels', '--channel', 'conda-forge', '--platform', 'win-64', '--no-deps']
  const command = ['micromamba', 'create', '--quiet', '--yes', ...source, '--prefix', NODE_DIR, 'nodejs=22']
  run('These tests need micromamba on the PATH.', command)
})
once(TEMPLATE, () => {
  const remedy = 'These tests need Wine on Linux x64: apt install wine wine64'
  run(remedy, ['winecfg', '-v', 'win10'], wineEnvironment(TEMPLATE))
  run(remedy, ['wineserver', '-w'], wineEnvironment(TEMPLATE))
})
