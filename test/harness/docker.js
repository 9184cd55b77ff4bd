import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { chmodSync, chownSync, cpSync, existsSync, mkdirSync, readFileSync } from 'node:fs'
import { dirname, join, normalize } from 'node:path'
import { canRunEngines, ENGINE_GROUP, librariesOf, LocalEngine, LocalPodman } from '../../scripts/local-docker.js'
import { CLI } from '../../scripts/local-mesh.js'
import { requires, writeFiles } from './processes.js'

/** What Node needs, and a shell, but no Node. */
export function bareFiles(more) {
  return { ...librariesOf(process.execPath, '/bin/sh'), '/bin/sh': readFileSync('/bin/sh'), ...more }
}

/** This Node in /usr/local, with any libraries that it keeps beside itself, as conda-forge's does. */
export function nodeFiles(binary) {
  const files = Object.entries({ ...librariesOf(binary), [binary]: readFileSync(binary) })
  return Object.fromEntries(
    files.map(([path, content]) => [normalize(path).replace(dirname(dirname(binary)), '/usr/local'), content])
  )
}

export async function startEngines(context, count) {
  requires(context, canRunEngines, 'root and dockerd, on Linux')
  return Promise.all(Array.from({ length: count }, () => LocalEngine.start()))
}

/** Starts a daemon as that user, in the engine's group, from a copy of the program that the user can read. */
export function addUnprivileged(mesh, { uid, gid }, { name = 'unprivileged', ...node }) {
  const [home, dist] = [join(mesh.dir, name), join(mesh.dir, 'dist')]
  chmodSync(mesh.dir, 0o755)
  if (!existsSync(dist)) cpSync(dirname(CLI), dist, { recursive: true })
  mkdirSync(home, { recursive: true })
  chownSync(home, uid, gid)
  const asUser = ['setpriv', `--reuid=${uid}`, `--regid=${gid}`, `--groups=${ENGINE_GROUP}`, process.execPath]
  return mesh.add({ ...node, name, node: asUser, cli: join(dist, 'cli.js'), env: { HOME: home, ...node.env } })
}

/** Writes what `docker context create` and `docker context use` would. Returns the variable that points at it. */
export function withContext(dir, name, host) {
  const meta = `contexts/meta/${createHash('sha256').update(name).digest('hex')}/meta.json`
  const DOCKER_CONFIG = join(dir, 'docker-config')
  writeFiles(DOCKER_CONFIG, {
    'config.json': { currentContext: name },
    [meta]: { Name: name, Endpoints: { docker: { Host: host } } }
  })
  return { DOCKER_CONFIG }
}

export const NOBODY = { uid: 65534, gid: 65534 }

export function startPodman(context, options) {
  const hasPodman = spawnSync('sh', ['-c', 'command -v podman && command -v catatonit']).status === 0
  requires(context, canRunEngines && hasPodman, 'root, podman and catatonit, on Linux')
  return LocalPodman.start(options)
}

/** To be called in a container: its megabytes, and its microseconds of CPU in each tenth of a second. */
export function ownLimits() {
  const read = (...paths) => readFileSync(paths.map(path => `/sys/fs/cgroup/${path}`).find(existsSync), 'utf8')
  return [
    parseInt(read('memory.max', 'memory/memory.limit_in_bytes')) / 2 ** 20,
    parseInt(read('cpu.max', 'cpu/cpu.cfs_quota_us'))
  ]
}
