import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

export const ROOT = join(import.meta.dirname, '..', '..')

const POLL_MS = { least: 50, most: 3000 }

/**
 * Polls until `condition` gives something truthy, and returns that. A look may start a process, and workers get only
 * the CPU time that others leave. So it rests twice as long as it looked, or it would starve what it is waiting for.
 */
export async function until(condition, timeoutMs = 45_000) {
  for (const deadline = performance.now() + timeoutMs; ;) {
    const startedAtMs = performance.now()
    const value = await condition()
    if (value) return value
    if (startedAtMs >= deadline) throw new Error(`still not true after ${timeoutMs} ms: ${condition}`)
    const lookedMs = performance.now() - startedAtMs
    await sleep(Math.min(POLL_MS.most, Math.max(POLL_MS.least, 2 * lookedMs)))
  }
}

export function isAlive(pid) {
  try {
    process.kill(pid, 0)
    // An orphan stays a zombie where nothing reaps it, as in a container.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
  } catch {
    return false
  }
}

export class Program {
  stdout = ''
  stderr = ''

  constructor([command, ...args], { input, ...options } = {}) {
    this.process = spawn(command, args, {
      stdio: [input === undefined ? 'ignore' : 'pipe', 'pipe', 'pipe'],
      timeout: 240_000,
      killSignal: 'SIGKILL',
      ...options
    })
    if (input) this.process.stdin.end(input)
    for (const stream of ['stdout', 'stderr'])
      this.process[stream].setEncoding('utf8').on('data', text => (this[stream] += text))
    this.ended = once(this.process, 'close').then(([code, signal]) => ({
      code,
      signal,
      stdout: this.stdout,
      stderr: this.stderr
    }))
  }

  /** What it printed, once it has exited with code 0. */
  async output() {
    const { code, signal, stdout, stderr } = await this.ended
    if (code !== 0)
      throw new Error(
        `${this.process.spawnargs.join(' ').slice(0, 200)} ended with ${code ?? signal}:\n${stderr}\n${stdout}`
      )
    return stdout
  }

  /** The JSON on its last line. */
  async json() {
    return JSON.parse((await this.output()).trim().split('\n').at(-1))
  }

  printed(pattern) {
    return until(() => pattern.exec(this.stdout + this.stderr))
  }
}

export function writeFiles(dir, files) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, path)), { recursive: true })
    writeFileSync(
      join(dir, path),
      typeof content === 'string' || content instanceof Uint8Array ? content : JSON.stringify(content)
    )
  }
}

/** On a user's machine, a test that lacks something is skipped with a notice. In CI it fails. */
export function requires(context, isMet, what) {
  if (isMet) return
  if (process.env.CI) throw new Error(`this test needs ${what}`)
  console.error(`    skipped: this needs ${what}`)
  context.skip()
}
