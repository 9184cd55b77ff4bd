// On Linux, Node starts a program by forking itself, which costs more than a short program does. A spawner is a small
// process that uses `posix_spawn` in its place, which copies nothing. It is the system's Python: unlike a shell, that
// passes any environment on unchanged, and tells a signal from an exit code.
import { type ChildProcessByStdio, spawn } from 'node:child_process'
import { existsSync } from 'node:fs'
import { constants } from 'node:os'
import type { Readable, Writable } from 'node:stream'
import { debugFor } from '../../base/debug.js'
import { isLinux } from './system.js'

const debug = debugFor('machine')

const PYTHON = '/usr/bin/python3'
/** It reads no variable, no file of the user's and no package. */
const ISOLATED = ['-I', '-S']

/**
 * Reads lists, each of which is a line with its size in bytes, and then its texts with NULs between them. The first has
 * the environment. It answers that with an empty line, and each later one with the program's wait status, or with `!` if
 * the program has not started. A Python before 3.8 ends before it answers.
 */
const PROGRAM = String.raw`
import sys
from _signal import SIGKILL, SIGPIPE, SIGUSR1, SIGXFSZ, signal
from posix import O_APPEND, O_RDONLY, O_WRONLY, POSIX_SPAWN_OPEN, chdir, kill, posix_spawnp, putenv, waitpid, write

def lists():
    for size in sys.stdin.buffer:
        yield sys.stdin.buffer.read(int(size)).split(b"\0")

child = None
signal(SIGUSR1, lambda *_: child and kill(child, SIGKILL))
orders = lists()
env = dict(pair.split(b"=", 1) for pair in next(orders) if pair)
if b"PATH" in env:
    putenv(b"PATH", env[b"PATH"])
write(1, b"\n")
for cwd, stdout, stderr, *argv in orders:
    files = [
        (POSIX_SPAWN_OPEN, 0, b"/dev/null", O_RDONLY, 0),
        (POSIX_SPAWN_OPEN, 1, stdout, O_WRONLY | O_APPEND, 0),
        (POSIX_SPAWN_OPEN, 2, stderr, O_WRONLY | O_APPEND, 0),
    ]
    try:
        chdir(cwd)
        # Python ignores these two signals, which a program would inherit.
        child = posix_spawnp(argv[0], argv, env, file_actions=files, setsigdef=(SIGPIPE, SIGXFSZ))
    except (OSError, ValueError):
        write(1, b"!\n")
        continue
    status = waitpid(child, 0)[1]
    child = None
    write(1, b"%d\n" % status)
`

export interface Exit {
  /** Null if it was ended by a signal. */
  exitCode: number | null
  signal: string | null
}

export const canHaveSpawner = (): boolean => isLinux && existsSync(PYTHON)

function exitOf(waitStatus: number): Exit {
  const number = waitStatus & 0x7f
  if (number === 0) return { exitCode: waitStatus >> 8, signal: null }
  const [name] = Object.entries(constants.signals).find(([, known]) => known === number) ?? []
  return { exitCode: null, signal: name ?? `signal ${number}` }
}

/** Runs one program at a time, each with the same environment. It ends with this process. */
export class Spawner {
  readonly #child: ChildProcessByStdio<Writable, Readable, null>
  /** Resolves to whether it has started and taken the environment. */
  readonly #isReady: Promise<boolean>
  #hasEnded = false
  #unread = ''
  /** Gets the next line, or undefined if none will come. */
  #onAnswer: ((line: string | undefined) => void) | undefined

  constructor(env: NodeJS.ProcessEnv) {
    // Variables such as LD_PRELOAD are for the programs.
    this.#child = spawn(PYTHON, [...ISOLATED, '-c', PROGRAM], { cwd: '/', env: {}, stdio: ['pipe', 'pipe', 'ignore'] })
    this.#child.on('error', debug.swallow('cannot start or signal a spawner')).on('close', () => this.#onEnd())
    this.#child.stdin.on('error', debug.swallow('cannot write to a spawner'))
    this.#child.stdout.setEncoding('latin1').on('data', (text: string) => this.#onText(text))
    const pairs = Object.entries(env).map(([name, value]) => `${name}=${value}`)
    this.#isReady = this.#ask(pairs).then(line => line !== undefined)
  }

  /**
   * The program has no stdin, and adds its output to the two files. Resolves to undefined if it has not started, for
   * whatever reason, and to `lost` if the spawner has ended meanwhile, so that the program may still be running.
   */
  async run(argv: string[], cwd: string, outputPaths: string[]): Promise<Exit | 'lost' | undefined> {
    const texts = [cwd, ...outputPaths, ...argv]
    const canBeSent = texts.every(text => !text.includes('\0'))
    if (!canBeSent || !(await this.#isReady) || this.#hasEnded) return undefined
    const line = await this.#ask(texts)
    if (line === undefined) return 'lost'
    return line === '!' ? undefined : exitOf(Number(line))
  }

  /** With SIGKILL. The spawner sends that, since only a parent knows that an id still names its child. */
  killProgram(): void {
    this.#child.kill('SIGUSR1')
  }

  /** A program that is running still gets to its end. */
  close(): void {
    this.#child.stdin.end()
  }

  #ask(texts: string[]): Promise<string | undefined> {
    const list = texts.join('\0')
    this.#child.stdin.write(`${Buffer.byteLength(list)}\n${list}`)
    return new Promise(resolve => (this.#onAnswer = resolve))
  }

  #onText(text: string): void {
    this.#unread += text
    if (!this.#unread.endsWith('\n')) return
    this.#onAnswer?.(this.#unread.slice(0, -1))
    this.#unread = ''
  }

  #onEnd(): void {
    debug('a spawner has ended with %s', this.#child.signalCode ?? this.#child.exitCode)
    this.#hasEnded = true
    this.#onAnswer?.(undefined)
  }
}
