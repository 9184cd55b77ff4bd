// Builds the last release from this clone's history, with its own dependencies, and prints its folder.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'

const COMMIT = '38c6b3b'
const root = join(import.meta.dirname, '..')
const cache = join(root, 'node_modules', '.cache')

export const hasLastRelease = () => spawnSync('git', ['cat-file', '-e', COMMIT], { cwd: root }).status === 0

/** The folder, which is built once. Two processes may ask at the same time. */
export function lastRelease() {
  const dir = join(cache, `release-${COMMIT}`)
  if (existsSync(dir)) return dir
  mkdirSync(cache, { recursive: true })
  const draft = mkdtempSync(join(cache, 'draft-'))
  try {
    const input = execFileSync('git', ['archive', COMMIT], { cwd: root, maxBuffer: 2 ** 28 })
    execFileSync('tar', ['x'], { cwd: draft, input })
    const env = { NODE_EXTRA_CA_CERTS: process.env.REGISTRY_CA_CERTS, ...process.env }
    execFileSync(process.execPath, ['scripts/setup.js'], { cwd: draft, env, stdio: 'pipe' })
    rmSync(join(draft, 'node_modules'), { recursive: true })
    if (!existsSync(dir)) renameSync(draft, dir)
  } finally {
    rmSync(draft, { recursive: true, force: true })
  }
  return dir
}

if (process.argv[1] === import.meta.filename) console.log(lastRelease())
