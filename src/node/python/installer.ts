// Installs Python packages with whichever installer this machine has, and with its settings, such as a mirror.
import { execFile } from 'node:child_process'
import { mkdirSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import type { Install } from '../../protocol/messages/environment.js'

const debug = debugFor('node')

/** Long enough for a large wheel over a slow line. */
const INSTALL_MS = 30 * 60_000
const MAX_COMPLAINT_CHARS = 500

const PIP_FLAGS = ['--no-input', '--no-compile', '--quiet', '--disable-pip-version-check', '--retries', '1']
/** What is said where there is no pip, or one too old to install for another Python. */
const UNFIT_PIP = /No module named '?(ensure)?pip|no such option: --python/
const PRINT_SITE = 'import sysconfig; print(sysconfig.get_path("purelib"))'
/** Installs pip there, and then runs it. */
const OWN_PIP = 'import ensurepip, runpy; ensurepip.bootstrap(); runpy.run_module("pip", run_name="__main__")'

type Command = [file: string, ...args: string[]]
type Run = (command: Command) => Promise<{ stdout: string }>

export interface Installing {
  python: string
  wanted: string[]
  /** It is empty, or not there. */
  dir: string
  /** Those that uv and pip have in common. */
  flags: string[]
}

export interface Venv {
  dir: string
  bin: string
  python: string
  site: string
}

function complaintOf(error: unknown): string {
  const lines = ((error as { stderr?: string }).stderr || messageOf(error)).trim().split('\n')
  const errors = lines.filter(line => line.startsWith('ERROR'))
  return (errors.length > 0 ? errors : lines).join(' ').replace(/\s+/g, ' ').slice(0, MAX_COMPLAINT_CHARS)
}

function runnerIn(dir: string, own: Record<string, string>, signal: AbortSignal): Run {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(BURLA_|PIP_(USER|REQUIRE_VIRTUALENV)$)/.test(name)
  )
  const env = { ...Object.fromEntries(inherited), ...own }
  mkdirSync(dir, { recursive: true })
  return ([file, ...args]) =>
    promisify(execFile)(file, args, { cwd: dir, env, signal, timeout: INSTALL_MS, maxBuffer: Infinity })
}

/** Tries uv, and then the first of `pips` that is there. Throws their complaints. */
async function runInstaller(
  run: Run,
  python: string,
  pips: Command[],
  args: string[],
  signal: AbortSignal
): Promise<void> {
  // A service's PATH often lacks the folder that uv installs itself in.
  const uvs = ['uv', join(homedir(), '.local', 'bin', 'uv')]
  const installers: [name: string, ways: Command[]][] = [
    ['uv', uvs.map(uv => [uv, 'pip', 'install', '--quiet', '--python', python, ...args])],
    ['pip', pips.map(pip => [...pip, 'install', ...PIP_FLAGS, ...args])]
  ]
  const complaints: string[] = []
  for (const [name, ways] of installers) {
    for (const way of ways) {
      try {
        await run(way)
        return
      } catch (error) {
        signal.throwIfAborted()
        debug('%s has not installed %s: %s', way[0], args.join(' '), error)
        const isAbsent = codeOf(error) === 'ENOENT' || UNFIT_PIP.test((error as { stderr?: string }).stderr ?? '')
        if (isAbsent) continue
        complaints.push(`${name} failed: ${complaintOf(error)}`)
        break
      }
    }
  }
  throw new Error(complaints.join('; ') || 'it has neither uv nor pip')
}

export async function install({ python, wanted, dir, flags }: Installing, signal: AbortSignal): Promise<void> {
  const pips: Command[] = [
    [python, '-m', 'pip'],
    ['pip3', '--python', python]
  ]
  try {
    await runInstaller(runnerIn(dir, {}, signal), python, pips, ['--target', dir, ...flags, ...wanted], signal)
  } catch (cause) {
    signal.throwIfAborted()
    throw new Error(`the client's copy of ${wanted.join(', ')} does not work here, and ${messageOf(cause)}`, { cause })
  }
}

export async function makeVenv(
  python: string,
  dir: string,
  env: Record<string, string>,
  signal: AbortSignal
): Promise<Venv> {
  const run = runnerIn(dir, env, signal)
  const bin = join(dir, 'bin')
  await run([python, '-I', '-m', 'venv', '--without-pip', dir])
  const { stdout } = await run([join(bin, 'python'), '-I', '-c', PRINT_SITE])
  return { dir, bin, python: join(bin, 'python'), site: stdout.trim() }
}

/** `python` is the one that `venv` is made from. */
export function installInVenv(python: string, venv: Venv, step: Install, signal: AbortSignal): Promise<void> {
  const requirements = join(venv.dir, 'requirements.txt')
  writeFileSync(requirements, step.requirements.join('\n'))
  const pips: Command[] = [
    [python, '-m', 'pip', '--python', venv.python],
    ['pip3', '--python', venv.python],
    [venv.python, '-I', '-c', OWN_PIP]
  ]
  const run = runnerIn(venv.dir, Object.fromEntries(step.env), signal)
  return runInstaller(run, venv.python, pips, [...step.flags, '--requirement', requirements], signal)
}
