// The mesh that the benchmarks share, and the ways to run a contender beside it.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { canRunEngines, librariesOf, LocalEngine } from '../scripts/local-docker.js'
import { LocalMesh } from '../scripts/local-mesh.js'
import { pythonWith } from '../scripts/python.js'
import { APART, canRunApart } from './apart.js'

const caseOf = file => join(import.meta.dirname, 'cases', file)

/** Every contender runs in a process of its own, and prints its figure last. */
export class Stage {
  engine
  mesh
  #python

  constructor(rounds) {
    this.rounds = rounds
  }

  async start(withDocker) {
    this.engine = withDocker && canRunEngines ? await LocalEngine.start() : undefined
    await this.engine?.addImage('bench', librariesOf(process.execPath))
    this.mesh = await LocalMesh.start({ cpus: 1, env: this.engine?.env }, { cpus: 1, env: this.engine?.env })
  }

  async stop() {
    await this.mesh?.stop()
    await this.engine?.stop()
  }

  /** Installs the peers at first use. */
  get python() {
    return (this.#python ??=
      canRunApart() && pythonWith(join(import.meta.dirname, 'requirements.txt'), join(import.meta.dirname, '.venv')))
  }

  node = (file, ...args) => this.#run([process.execPath, caseOf(file), ...args])

  /** The simulator imports TypeScript. */
  simulated = (file, ...args) => this.#run([process.execPath, '--import', 'tsx', caseOf(file), ...args])

  delayed = (ms, file, ...args) => {
    const ports = this.mesh.daemons.map(daemon => /tcp\/(\d+)/.exec(daemon.addresses[0])[1])
    return this.node('delayed.js', ms, ports.join(), process.execPath, caseOf(file), ...args)
  }

  /**
   * Runs a Python file, with the number of rounds as its last argument. It does up to three at once, since a cluster
   * takes long to start, and disturbs the others while it is up. Only our own package gets to see the mesh.
   */
  inPython = (file, ...args) => {
    if (!this.python) return { 'skipped: it needs Python, unshare and ip': [] }
    const command = [this.python, caseOf(file), ...args, Math.min(this.rounds, 3)]
    return this.#run(args[0] === 'burla' ? command : [...APART, ...command], {
      PYTHONPATH: join(import.meta.dirname, '..', 'python', 'src'),
      RAY_USAGE_STATS_ENABLED: '0'
    })
  }

  async secondsToExit(running) {
    const startedAt = performance.now()
    assert.deepEqual(await running(), [2, 4, 6])
    return (performance.now() - startedAt) / 1000
  }

  async #run([command, ...args], env) {
    const { stdout } = await promisify(execFile)(command, args.map(String), {
      env: this.mesh.clientEnvironment(env),
      maxBuffer: 2 ** 26
    })
    return JSON.parse(stdout.trim().split('\n').at(-1))
  }
}
