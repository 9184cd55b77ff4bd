import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { cleanEnvironment, CLI, LocalMesh } from '../../scripts/local-mesh.js'
import { Program, ROOT, writeFiles } from './processes.js'

export const cli = (home, args, env) =>
  new Program([process.execPath, CLI, ...args], { env: cleanEnvironment(home, env) })

export const portOf = daemon => /\/tcp\/(\d+)/.exec(daemon.addresses[0])[1]

/** A folder that calls and the test both see: calls note down what they do, and wait for gates to open. */
export class Board {
  constructor(dir) {
    this.dir = dir
    mkdirSync(dir, { recursive: true })
  }

  note(name, text = '') {
    writeFileSync(join(this.dir, name), `${text}\n`, { flag: 'a' })
  }

  /** The lines noted under this name. */
  notes(name) {
    return this.has(name) ? readFileSync(join(this.dir, name), 'utf8').split('\n').slice(0, -1) : []
  }

  has(name) {
    return existsSync(join(this.dir, name))
  }

  names() {
    return readdirSync(this.dir)
  }

  async waitFor(name) {
    while (!this.has(name)) await sleep(20)
  }
}

export class TestMesh extends LocalMesh {
  #serial = 0
  #programs = []

  /** Options for a library call in this process. */
  options(more) {
    return { apiKey: this.token, ...more }
  }

  board() {
    return new Board(join(this.dir, `board-${this.#serial++}`))
  }

  status() {
    return cli(join(this.dir, 'client'), ['status', '--json'], { BURLA_API_KEY: this.token }).json()
  }

  /** A command of a client of this mesh, which finds it through any node that is left. */
  cli(...args) {
    const BURLA_PEERS = this.daemons.map(daemon => `127.0.0.1:${portOf(daemon)}`).join()
    return this.run([process.execPath, CLI, ...args], { env: { BURLA_PEERS } })
  }

  /** A user's project, with burla-node installed in it. */
  project(files, dir = join(this.dir, 'projects', `${this.#serial++}`)) {
    mkdirSync(join(dir, 'node_modules'), { recursive: true })
    writeFiles(dir, files)
    if (!existsSync(join(dir, 'node_modules', 'burla-node')))
      symlinkSync(ROOT, join(dir, 'node_modules', 'burla-node'), 'junction')
    return dir
  }

  run(command, { env, ...options } = {}) {
    const program = new Program(command, { env: this.clientEnvironment(env), ...options })
    this.#programs.push(program)
    return program
  }

  /** Runs an ES module in a process of its own, with the library imported and a `board` in scope. */
  script(source, { env, node = [process.execPath], ...options } = {}) {
    const board = this.board()
    const preamble = [
      "import { remoteParallelMap, remoteParallelStream, remoteFunction, remoteClass, currentCall, Job, RemoteFunction, gather, shared, volume } from 'burla-node'",
      `import { Board } from ${JSON.stringify(import.meta.url)}`,
      `const board = new Board(${JSON.stringify(board.dir)})`
    ]
    const cwd = this.project({ 'main.mjs': `${preamble.join('; ')}\n${source}` })
    return Object.assign(this.run([...node, 'main.mjs'], { cwd, env, ...options }), { board })
  }

  async stop() {
    for (const program of this.#programs) program.process.kill('SIGKILL')
    await super.stop()
    const surprise = this.daemons
      .flatMap(daemon => daemon.events)
      .find(event => event.message?.startsWith('Unexpected error'))
    if (surprise) throw new Error(surprise.message)
  }
}

/** One mesh for all tests of a suite. The returned object has it as `mesh` while they run. */
export function sharedMesh(...nodes) {
  const context = {}
  before(async () => (context.mesh = await TestMesh.start(...nodes)))
  after(() => context.mesh?.stop())
  return context
}

/** Like `it`, for tests that mostly wait: the first of a group to be run starts them all, side by side. */
export function sideBySide() {
  const tests = []
  let outcomes
  // Even when only one of them was asked for, all must get to stop their meshes.
  after(() => Promise.all(outcomes ?? []))
  return (title, test) => {
    const at = tests.push(test) - 1
    it(title, async () => {
      outcomes ??= tests.map(each =>
        each().then(
          () => ({}),
          error => ({ error })
        )
      )
      const { error } = await outcomes[at]
      if (error) throw error
    })
  }
}

/** For a test that changes or breaks its mesh. */
export async function withMesh(nodes, test) {
  const mesh = await TestMesh.start(...nodes)
  try {
    await test(mesh)
  } finally {
    await mesh.stop()
  }
}
