import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { TestMesh } from './mesh.js'
import { requires, ROOT } from './processes.js'

export const PACKAGES = join(ROOT, 'test', 'packages')
export const CORPUS = join(ROOT, 'test', 'corpus')
export const TSX = [process.execPath, join(ROOT, 'node_modules', 'tsx', 'dist', 'cli.mjs')]

export function nodeOfMajor(context, major) {
  const binary = join(ROOT, 'test', 'node-versions', 'node_modules', `node-${major}`, 'bin', 'node')
  requires(context, existsSync(binary), `a binary of Node ${major}, which is installed on Linux only`)
  return binary
}

const UNSHARE = ['unshare', '--mount', ...(process.getuid?.() === 0 ? [] : ['--map-root-user'])]
export const canMount = spawnSync(UNSHARE[0], [...UNSHARE.slice(1), 'mount', '-t', 'tmpfs', 'none', ROOT]).status === 0

/** A prefix for a command, which then sees an empty folder of this size in place of each of these. */
export function withEmpty(dirs, size = '1m') {
  for (const dir of dirs) mkdirSync(dir, { recursive: true })
  const script = `while [ "$1" != -- ]; do mount -t tmpfs -o size=${size} none "$1" || exit; shift; done; shift; exec "$@"`
  return [...UNSHARE, 'sh', '-c', script, 'sh', ...dirs, '--']
}

/** Its nodes can see neither the clients' projects and home nor the tests' packages. */
export class BlindMesh extends TestMesh {
  add({ binary = process.execPath, ...node } = {}) {
    if (!canMount && process.env.CI) throw new Error('this test needs mount namespaces')
    if (!canMount) console.error('    notice: with no mount namespaces, this node can see the client’s files')
    const hidden = [join(this.dir, 'projects'), join(this.dir, 'client'), PACKAGES, CORPUS]
    const blindfold = canMount ? withEmpty(hidden) : []
    return super.add({ ...node, node: [...blindfold, binary] })
  }
}
