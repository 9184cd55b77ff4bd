// Private Docker engines, for the tests and the benchmark. They need root, and touch no engine that is already running.
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import Docker from 'dockerode'
import tar from 'tar-stream'

const START_MS = 60_000

export const canRunEngines =
  process.platform === 'linux' &&
  process.getuid() === 0 &&
  spawnSync('sh', ['-c', 'command -v dockerd && command -v ip && unshare --net true']).status === 0

/** Files for an image: the libraries that these programs are linked to. */
export function librariesOf(...programs) {
  const paths = programs.flatMap(program => execFileSync('ldd', [program], { encoding: 'utf8' }).match(/\/\S+/g))
  return Object.fromEntries(paths.map(path => [path, readFileSync(path)]))
}

/** An image's filesystem, from contents by absolute path. */
export function archiveOf(files) {
  const archive = tar.pack()
  archive.entry({ name: 'tmp', type: 'directory', mode: 0o1777 })
  for (const [path, content] of Object.entries(files)) archive.entry({ name: path.slice(1), mode: 0o755 }, content)
  archive.finalize()
  return archive
}

/** Under cgroup v1, containers stay within the memory limit of whoever runs this. */
function cgroupFor(name) {
  const [, own] = /^\d+:memory:(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8')) ?? []
  return own && join(own, name)
}

/** What an engine will create for this cgroup, innermost first. */
function missingDirsOf(cgroup) {
  const missing = path => (existsSync(path) ? [] : [path, ...missing(dirname(path))])
  return readdirSync('/sys/fs/cgroup').flatMap(controller => missing(join('/sys/fs/cgroup', controller, cgroup)))
}

export class LocalEngine {
  dir = mkdtempSync(join(tmpdir(), 'burla-engine-'))
  env = { DOCKER_HOST: `unix://${this.dir}/docker.sock` }
  docker = new Docker({ socketPath: `${this.dir}/docker.sock`, host: undefined, protocol: 'http' })
  log = ''
  #cgroup = cgroupFor(basename(this.dir))
  #cgroupDirs = this.#cgroup ? missingDirsOf(this.#cgroup) : []

  /** The engine has a network namespace of its own, with loopback only, so it reaches no registry. */
  static async start() {
    const engine = new LocalEngine()
    const { dir } = engine
    writeFileSync(join(dir, 'daemon.json'), '{}')
    const flags = [
      ...['-H', engine.env.DOCKER_HOST, '--config-file', `${dir}/daemon.json`, '--pidfile', `${dir}/pid`],
      ...['--data-root', `${dir}/data`, '--exec-root', `${dir}/run`, '--bridge=none'],
      ...['iptables', 'ip6tables', 'ip-forward', 'ip-masq'].map(name => `--${name}=false`),
      ...(engine.#cgroup ? ['--cgroup-parent', engine.#cgroup] : [])
    ]
    const script = 'ip link set lo up && exec dockerd "$@"'
    engine.process = spawn('unshare', ['--net', 'sh', '-c', script, 'sh', ...flags], {
      env: { PATH: process.env.PATH },
      stdio: ['ignore', 'ignore', 'pipe']
    })
    engine.process.stderr.on('data', chunk => (engine.log += chunk))
    engine.exited = once(engine.process, 'exit')
    for (
      const deadline = performance.now() + START_MS;
      !(await engine.docker.ping().catch(() => false));
      await sleep(50)
    ) {
      if (engine.process.exitCode === null && performance.now() < deadline) continue
      await engine.stop()
      throw new Error(`dockerd did not start:\n${engine.log}`)
    }
    return engine
  }

  /** `changes` are lines of a Dockerfile, such as `USER 1000`. */
  async addImage(name, files, changes = []) {
    const stream = await this.docker.importImage(archiveOf(files), {
      repo: name,
      ...(changes.length > 0 && { changes: changes.join('\n') })
    })
    await once(stream.resume(), 'end')
    return (await this.docker.getImage(name).inspect()).Id
  }

  /** Stopped ones too. */
  containers() {
    return this.docker.listContainers({ all: true })
  }

  async stop() {
    const left = await this.containers().catch(() => [])
    await Promise.allSettled(left.map(({ Id }) => this.docker.getContainer(Id).remove({ force: true })))
    this.process.kill('SIGTERM')
    await this.exited
    const mounts = readFileSync('/proc/mounts', 'utf8')
      .match(/^\S+ \S+/gm)
      .map(line => line.split(' ')[1])
    for (const mount of mounts.filter(path => path.startsWith(`${this.dir}/`)).reverse()) spawnSync('umount', [mount])
    rmSync(this.dir, { recursive: true, force: true })
    // One that another engine still uses stays.
    if (this.#cgroup) spawnSync('rmdir', this.#cgroupDirs)
  }
}
