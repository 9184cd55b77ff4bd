// Real daemons on this machine, each with a home of its own, for the tests, the demo and the benchmark.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'

export const CLI = join(import.meta.dirname, '..', 'dist', 'cli.js')

const NO_EQUIPMENT = { DOCKER_HOST: 'unix:///nonexistent/docker.sock', CUDA_VISIBLE_DEVICES: '' }

/** The caller's own mesh, engine and GPUs, if they have any, must stay out of this. */
export function cleanEnvironment(home, extra = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(BURLA_|NODE_OPTIONS$|npm_(?!config_))/.test(name)
  )
  return { ...Object.fromEntries(inherited), BURLA_HOME: home, BURLA_MDNS: 'off', ...NO_EQUIPMENT, ...extra }
}

export class Daemon {
  events = []
  stderr = ''

  constructor(command, { home, env }) {
    this.home = home
    this.process = spawn(command[0], command.slice(1), {
      env: cleanEnvironment(home, env),
      stdio: ['ignore', 'pipe', 'pipe']
    })
    this.exited = once(this.process, 'close')
    this.process.stderr.on('data', chunk => (this.stderr += chunk))
    this.lines = createInterface({ input: this.process.stdout }).on('line', line => this.events.push(JSON.parse(line)))
  }

  /** How many other nodes it is linked to now. */
  get links() {
    const count = kind => this.events.filter(({ event }) => event === kind).length
    return count('node-joined') - count('node-left')
  }

  /** The first event of this kind that passes the test, past or future. */
  async event(kind, test = () => true) {
    for (;;) {
      const found = this.events.find(event => event.event === kind && test(event))
      if (found) return found
      const ended = await Promise.race([once(this.lines, 'line').then(() => false), this.exited])
      if (ended) throw new Error(`the daemon ended with no "${kind}" event: ${this.stderr}`)
    }
  }

  async stop(signal = 'SIGINT') {
    this.process.kill('SIGCONT')
    this.process.kill(signal)
    await this.exited
  }
}

export class LocalMesh {
  dir = realpathSync(mkdtempSync(join(tmpdir(), 'burla-mesh-')))
  daemons = []
  token
  stopSignal = 'SIGINT'

  /** One daemon for each entry of `nodes`; see `add`. */
  static async start(...nodes) {
    const mesh = new this()
    try {
      await mesh.add(nodes[0])
      const others = await Promise.all(nodes.slice(1).map(node => mesh.add(node)))
      for (const daemon of others) await mesh.daemons[0].event('node-joined', ({ name }) => name === daemon.name)
      return mesh
    } catch (error) {
      await mesh.stop()
      throw error
    }
  }

  /** Given the `name` of one that has stopped, starts that one again. `node` is the command that runs JavaScript. */
  async add({
    name = `node-${this.daemons.length + 1}`,
    cpus = 1,
    ram = 4,
    flags = [],
    token = this.token,
    ...rest
  } = {}) {
    const settings = ['--name', name, '--cpus', `${cpus}`, '--ram', `${ram}`, '--host', '127.0.0.1', '--port', '0']
    return this.launch(name, [...(token ? [token] : []), ...settings, ...flags], rest)
  }

  async launch(name, args, { node = [process.execPath], cli = CLI, env } = {}) {
    const daemon = new Daemon([...node, cli, 'join', ...args, '--json'], { home: join(this.dir, name), env })
    this.daemons.push(daemon)
    const { name: shown, peerId, addresses } = await daemon.event('ready')
    Object.assign(daemon, { name: shown, peerId, addresses })
    this.token ??= (await daemon.event('mesh-created')).token
    return daemon
  }

  /** The environment of a script that uses this mesh. */
  clientEnvironment(extra) {
    return cleanEnvironment(join(this.dir, 'client'), { BURLA_API_KEY: this.token, ...extra })
  }

  async stop() {
    await Promise.all(this.daemons.map(daemon => daemon.stop(this.stopSignal)))
    rmSync(this.dir, { recursive: true, force: true })
  }
}
