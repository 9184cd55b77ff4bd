// Private Docker and Podman engines, for the tests and the benchmark. They need root, and touch no engine that is already running.
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import {
  chmodSync,
  chownSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync
} from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import Docker from 'dockerode'
import tar from 'tar-stream'

const START_MS = 60_000
/** The group that may use an engine's socket, as `docker` may on a lab's machine. */
export const ENGINE_GROUP = 4242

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
  socket = `${this.dir}/docker.sock`
  env = { DOCKER_HOST: `unix://${this.socket}` }
  docker = new Docker({ socketPath: this.socket, host: undefined, protocol: 'http' })
  log = ''
  cgroup = cgroupFor(basename(this.dir))
  #cgroupDirs = this.cgroup ? missingDirsOf(this.cgroup) : []

  /** `config` is its daemon.json, and `path` has the folders with its programs. */
  constructor({ config = {}, path = process.env.PATH } = {}) {
    this.config = config
    this.path = path
    chmodSync(this.dir, 0o755)
  }

  static async start(options) {
    const engine = new this(options)
    await engine.launch()
    return engine
  }

  /** Writes its settings, and returns the words that start it. */
  command() {
    const { dir } = this
    writeFileSync(join(dir, 'daemon.json'), JSON.stringify(this.config))
    return [
      ...['dockerd', '-H', this.env.DOCKER_HOST, '-G', `${ENGINE_GROUP}`, '--config-file', `${dir}/daemon.json`],
      ...['--pidfile', `${dir}/pid`, '--data-root', `${dir}/data`, '--exec-root', `${dir}/run`, '--bridge=none'],
      ...['iptables', 'ip6tables', 'ip-forward', 'ip-masq'].map(name => `--${name}=false`),
      ...(this.cgroup ? ['--cgroup-parent', this.cgroup] : [])
    ]
  }

  /** The engine has a network namespace of its own, with loopback only, so it reaches no registry. With `beside`, it has that process's. */
  async launch({ beside } = {}) {
    const script = 'ip link set lo up && exec "$@"'
    const [enter, ...how] = beside ? ['nsenter', '--net', '--target', `${beside}`] : ['unshare', '--net']
    this.process = spawn(enter, [...how, 'sh', '-c', script, 'sh', ...this.command()], {
      cwd: this.dir,
      env: { PATH: this.path },
      stdio: ['ignore', 'ignore', 'pipe']
    })
    this.process.stderr.on('data', chunk => (this.log += chunk))
    this.exited = once(this.process, 'exit')
    const deadline = performance.now() + START_MS
    while (!(await this.docker.ping().catch(() => false))) {
      const hasFailed = this.process.exitCode !== null || performance.now() > deadline
      if (hasFailed) {
        await this.stop()
        throw new Error(`the engine did not start:\n${this.log.slice(-2000)}`)
      }
      await sleep(50)
    }
  }

  /** Its images stay, and `launch` starts it again. */
  async halt(signal = 'SIGTERM') {
    this.process.kill(signal)
    await this.exited
    // Where nothing reaps a killed engine's containerd, the next engine would wait for it.
    rmSync(`${this.dir}/run/containerd/containerd.pid`, { force: true })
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
    await this.halt()
    const mounts = readFileSync('/proc/mounts', 'utf8')
      .match(/^\S+ \S+/gm)
      .map(line => line.split(' ')[1])
    for (const mount of mounts.filter(path => path.startsWith(`${this.dir}/`)).reverse()) spawnSync('umount', [mount])
    rmSync(this.dir, { recursive: true, force: true })
    // One that another engine still uses stays.
    if (this.cgroup) spawnSync('rmdir', this.#cgroupDirs)
  }
}

/** Podman's Docker API, as `podman system service` gives it. With a `user`, who needs subordinate ids, it is rootless. */
export class LocalPodman extends LocalEngine {
  constructor({ user } = {}) {
    super()
    this.user = user
  }

  command() {
    const { dir, user } = this
    const settings = [
      ...['[containers]', 'default_sysctls = []', 'default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]'],
      // crun refuses a machine that has both versions of cgroups.
      ...[
        '[engine]',
        'runtime = "runc"',
        'cgroup_manager = "cgroupfs"',
        'events_logger = "file"',
        'lock_type = "file"'
      ],
      ...['[network]', `network_config_dir = "${dir}/networks"`]
    ]
    writeFileSync(join(dir, 'containers.conf'), `${settings.join('\n')}\n`, { mode: 0o644 })
    if (user) chownSync(dir, user.uid, user.gid)
    // A machine with no udev keeps that device to root, and a rootless network needs it.
    const withTun = 'mount -t tmpfs tmpfs /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@"'
    return [
      ...(user ? ['unshare', '--mount', 'sh', '-c', withTun, 'sh'] : []),
      ...(user ? ['setpriv', `--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups'] : []),
      ...['env', `HOME=${dir}`, `XDG_RUNTIME_DIR=${dir}`, `CONTAINERS_CONF=${dir}/containers.conf`],
      ...['podman', '--root', `${dir}/data`, '--runroot', `${dir}/run`, '--tmpdir', `${dir}/tmp`],
      ...['system', 'service', '--time', '0', this.env.DOCKER_HOST]
    ]
  }

  async halt(signal) {
    // Rootless, it serves from a child in a user namespace, and passes no signal on.
    if (this.user) spawnSync('pkill', ['-KILL', '--parent', `${this.process.pid}`])
    await super.halt(signal)
    // It holds a rootless user's namespaces open.
    const holders = [`${this.dir}/tmp/pause.pid`, `${this.dir}/libpod/tmp/pause.pid`].filter(existsSync)
    for (const file of holders) spawnSync('kill', [readFileSync(file, 'utf8').trim()])
  }
}
