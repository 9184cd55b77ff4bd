// Installs what is missing here and in the given folders, and builds if the source is newer than the build.
// It runs before anything is installed, so it imports only Node's own modules.
import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const root = join(import.meta.dirname, '..')

function run(command, args, cwd) {
  const { status } = spawnSync(command, args, {
    cwd,
    stdio: ['ignore', 2, 2],
    shell: command === 'npm' && process.platform === 'win32'
  })
  if (status !== 0) process.exit(status ?? 1)
}

function install(dir) {
  const stamp = join(dir, 'node_modules', '.installed')
  const wanted = createHash('sha256')
    .update(readFileSync(join(dir, 'package-lock.json')))
    .digest('hex')
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) return
  run('npm', ['ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund'], dir)
  writeFileSync(stamp, wanted)
}

function isBuildStale() {
  const modified = path => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0
  const inFolder = dir => readdirSync(join(root, dir), { recursive: true }).map(path => join(dir, path))
  const sources = [...inFolder('src'), ...inFolder('python/src').filter(path => path.endsWith('.py'))]
  return [
    ...sources,
    'package.json',
    'package-lock.json',
    'scripts/build.js',
    'scripts/libp2p-patches.js',
    'scripts/notices.js'
  ].some(path => modified(path) > modified('dist/types/index.d.ts'))
}

for (const dir of ['.', ...process.argv.slice(2)]) install(join(root, dir))
if (isBuildStale()) run(process.execPath, ['scripts/build.js'], root)
