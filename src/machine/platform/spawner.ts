// On Linux, Node starts a program by forking itself, which costs more than a short program does. A spawner is a small
// process that forks in its place. It is Perl, which nearly every Linux has: unlike a shell, that passes any
// environment on unchanged, and tells a signal from an exit code.
import { type ChildProcessByStdio, spawn } from 'node:child_process'
import { existsSync } from 'node:fs'
import { constants } from 'node:os'
import type { Readable, Writable } from 'node:stream'
import { debugFor } from '../../base/debug.js'
import { isLinux } from './system.js'

const debug = debugFor('machine')

const PERL = '/usr/bin/perl'

/**
 * Reads lists, each of which is its length and its texts, all ended by NULs. The first has the environment. It answers
 * that with an empty line, and each later one with the program's wait status, or with a line that begins with `!` if
 * the program has not started. Its copies of stdin and stdout close at an `exec`.
 */
const PROGRAM = String.raw`
open(my $orders, '<&', STDIN) && open(my $answers, '>&', STDOUT) && open(STDIN, '<', '/dev/null') or exit 1;
$/ = "\0";
sub list { my $count = <$orders> // exit; chomp(my @texts = map { scalar <$orders> // exit } 1 .. $count); @texts }
my $child;
$SIG{USR1} = sub { kill 'KILL', $child if $child };
for (list()) { my ($name, $value) = split /=/, $_, 2; $ENV{$name} = $value }
syswrite $answers, "\n";
while (my ($cwd, $stdout, $stderr, @argv) = list()) {
  my $isSet = chdir($cwd) && open(STDOUT, '>>', $stdout) && open(STDERR, '>>', $stderr);
  unless ($isSet && defined($child = fork)) { syswrite $answers, "!\n"; next }
  unless ($child) { exec { $argv[0] } @argv; syswrite $answers, '!'; exit 1 }
  waitpid $child, 0;
  $child = 0;
  syswrite $answers, "$?\n";
}`

export interface Exit {
  /** Null if it was ended by a signal. */
  exitCode: number | null
  signal: string | null
}

export const canHaveSpawner = (): boolean => isLinux && existsSync(PERL)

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
    // Variables such as PERL5OPT and LANG are for the programs, and must not act on Perl.
    this.#child = spawn(PERL, ['-e', PROGRAM], { cwd: '/', env: {}, stdio: ['pipe', 'pipe', 'ignore'] })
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
    return line.startsWith('!') ? undefined : exitOf(Number(line))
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
    this.#child.stdin.write(`${[texts.length, ...texts].join('\0')}\0`)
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
