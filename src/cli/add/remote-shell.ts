// A POSIX shell on another machine, over one connection of the user's own ssh, so that a password is asked for once.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { createInterface } from 'node:readline'
import { debugFor } from '../../base/debug.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { explainSsh } from './ssh-failures.js'

const debug = debugFor('cli')

const STEP_MS = 60_000
const PASSWORD_MS = 300_000
const LAST_CHARS = 2000
/** Host keys, names, ports and jump hosts are left to the user's own configuration. */
const OPTIONS = ['ConnectTimeout=15', 'ServerAliveInterval=15', 'ClearAllForwardings=yes']

export interface Outcome {
  status: number
  /** Both stdout and stderr. */
  output: string
}

/** ssh could not log in. */
export class LoginError extends ConfigurationError {
  constructor(
    message: string,
    /** A password, or a yes to a new host key, may be all that it needs. */
    readonly wantsAnswer: boolean
  ) {
    super(message)
  }
}

/** Invariant: nothing is written to the shell before it has finished with what came before. */
export class RemoteShell {
  readonly #ssh: ChildProcessWithoutNullStreams
  readonly #lines: AsyncIterator<string>
  readonly #ended: Promise<void>
  readonly #mark = randomBytes(12).toString('hex')
  #complaint = ''
  #isMissing = false

  /** `mayAsk` lets ssh put its questions on the terminal. */
  static async open(host: string, mayAsk: boolean): Promise<RemoteShell> {
    const shell = new RemoteShell(host, mayAsk)
    // This also takes in whatever the login scripts print.
    shell.#write(`echo; echo ${shell.#mark} 0`)
    const greeting = await shell.#readToMark(mayAsk ? PASSWORD_MS : STEP_MS)
    if (greeting) return shell
    if (shell.#isMissing) throw new ConfigurationError('There is no `ssh` on this machine. Install OpenSSH’s client.')
    const { message, wantsAnswer } = explainSsh(host, shell.#ssh.exitCode, shell.#complaint)
    throw new LoginError(message, wantsAnswer)
  }

  private constructor(host: string, mayAsk: boolean) {
    const options = [...OPTIONS, ...(mayAsk ? [] : ['BatchMode=yes'])].flatMap(option => ['-o', option])
    this.#ssh = spawn('ssh', ['-T', ...options, '--', host, 'sh'], { windowsHide: true })
    this.#ended = new Promise(resolve => this.#ssh.on('close', () => resolve()))
    this.#ssh.on('error', error => {
      debug('cannot run ssh: %s', error)
      this.#isMissing = codeOf(error) === 'ENOENT'
    })
    this.#ssh.stdin.on('error', debug.swallow('cannot write to ssh for %s', host))
    this.#ssh.stderr.setEncoding('utf8').on('data', (text: string) => {
      this.#complaint = (this.#complaint + text).slice(-LAST_CHARS)
    })
    this.#lines = createInterface({ input: this.#ssh.stdout })[Symbol.asyncIterator]()
  }

  /** Variables that the script sets stay set. */
  run(script: string, timeoutMs = STEP_MS): Promise<Outcome> {
    this.#write(`{ ${script}\n} < /dev/null 2>&1; status=$?; echo; echo ${this.#mark} $status`)
    return this.#outcome(timeoutMs)
  }

  /** Runs the script with `input` on its stdin. If it fails, the shell ends, and so never takes unread input for commands. */
  async feed(script: string, input: Uint8Array, timeoutMs: number): Promise<Outcome> {
    const reader = `{ ${script}\nstatus=$?; cat > /dev/null; exit $status; }`
    const report = `status=$?; echo; echo ${this.#mark} $status; [ $status = 0 ] || exit`
    this.#write(`{ echo ${this.#mark} 0; head -c ${input.length} | ${reader} 2>&1; ${report}; }`)
    // A shell reads ahead, so the input waits until it has all of the command.
    await this.#outcome(STEP_MS)
    this.#ssh.stdin.write(input)
    return this.#outcome(timeoutMs)
  }

  close(): void {
    this.#ssh.stdin.end()
  }

  #write(command: string): void {
    this.#ssh.stdin.write(`${command}\n`)
  }

  async #outcome(timeoutMs: number): Promise<Outcome> {
    const outcome = await this.#readToMark(timeoutMs)
    if (outcome) return outcome
    throw new ConfigurationError(
      `The connection was lost. ${this.#complaint.trim()}\nRun \`burla-node add\` for it again.`
    )
  }

  /** Undefined if ssh has ended. */
  async #readToMark(timeoutMs: number): Promise<Outcome | undefined> {
    const timer = setTimeout(() => this.#giveUp(timeoutMs), timeoutMs)
    const lines: string[] = []
    try {
      for (let next = await this.#lines.next(); !next.done; next = await this.#lines.next()) {
        const [first, status] = next.value.split(' ')
        if (first === this.#mark) return { status: Number(status), output: lines.join('\n').trim() }
        lines.push(next.value)
      }
      await this.#ended
      this.#complaint ||= lines.join('\n').slice(-LAST_CHARS)
      return undefined
    } finally {
      clearTimeout(timer)
    }
  }

  #giveUp(afterMs: number): void {
    this.#complaint = `It did not answer for ${afterMs / 1000} s. Its home folder or its login scripts may hang.`
    this.#ssh.kill()
  }
}
