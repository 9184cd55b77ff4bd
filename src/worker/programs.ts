// Starts the programs of `burla-node map`: through a spawner where that works, and else as Node does.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { debugFor } from '../base/debug.js'
import { canHaveSpawner, type Exit, Spawner } from '../machine/platform/spawner.js'
import { isWindows } from '../machine/platform/system.js'
import { launchOnWindows } from '../machine/platform/windows-command.js'
import { unwatched } from './paths/fs-hooks.js'
import { spawnUnwatched } from './paths/spawn-hooks.js'

const debug = debugFor('worker')

/** More commands than this run at once only where they mostly wait, so their starts matter little. */
const MAX_SPAWNERS = 8

export interface Program {
  argv: string[]
  cwd: string
  /** For its stdout and its stderr. */
  outputs: { path: string; fd: number }[]
}

/** Gets a function that kills the program. */
type OnStart = (kill: () => void) => void

/** Programs that all have one environment. Their paths are used as they are given. */
export class Programs {
  readonly #idle: Spawner[] = []
  #spawnersAllowed = unwatched(canHaveSpawner) ? MAX_SPAWNERS : 0

  constructor(readonly env: NodeJS.ProcessEnv) {}

  /** Rejects if it cannot be started. Node tries whatever a spawner could not start, so the error is always Node's. */
  async run(program: Program, onStart: OnStart): Promise<Exit> {
    return (await this.#bySpawner(program, onStart)) ?? this.#byNode(program, onStart)
  }

  /** For when no program is running. */
  close(): void {
    for (const spawner of this.#idle.splice(0)) spawner.close()
  }

  async #bySpawner({ argv, cwd, outputs }: Program, onStart: OnStart): Promise<Exit | undefined> {
    const spawner = this.#idle.pop() ?? this.#newSpawner()
    if (!spawner) return undefined
    onStart(() => spawner.killProgram())
    const paths = outputs.map(output => output.path)
    const exit = await spawner.run(argv, cwd, paths)
    if (exit === 'lost') {
      // The node then ends all that this worker has started, and counts it as a crash.
      console.error('burla-node: the parent process of a command was killed.')
      process.exit(1)
    }
    this.#idle.push(spawner)
    return exit
  }

  async #byNode({ argv, cwd, outputs }: Program, onStart: OnStart): Promise<Exit> {
    const { file, args, ...quoting } = isWindows
      ? unwatched(() => launchOnWindows(argv, cwd, this.env))
      : { file: argv[0] ?? '', args: argv.slice(1) }
    const fds = outputs.map(output => output.fd)
    const child = spawnUnwatched(() =>
      spawn(file, args, { ...quoting, cwd, env: this.env, stdio: ['ignore', ...fds], windowsHide: true })
    )
    onStart(() => child.kill('SIGKILL'))
    const [exitCode, signal] = (await once(child, 'exit')) as [number | null, string | null]
    return { exitCode, signal }
  }

  #newSpawner(): Spawner | undefined {
    if (this.#spawnersAllowed === 0) return undefined
    this.#spawnersAllowed--
    try {
      return spawnUnwatched(() => new Spawner(this.env))
    } catch (error) {
      debug('cannot start a spawner: %s', error)
      return undefined
    }
  }
}
