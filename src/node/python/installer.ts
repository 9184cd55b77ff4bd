// Installs Python packages into a folder with whichever installer this machine has, and with its settings, such as a mirror.
import { execFile } from 'node:child_process'
import { mkdirSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { codeOf, messageOf } from '../../protocol/errors.js'

const debug = debugFor('node')

/** Long enough for a large wheel over a slow line. */
const INSTALL_MS = 30 * 60_000
const MAX_COMPLAINT_CHARS = 500

const HAS_PIP = 'import importlib.util, sys; sys.exit(importlib.util.find_spec("pip") is None)'
const PIP_FLAGS = ['--no-input', '--no-compile', '--quiet', '--disable-pip-version-check', '--retries', '1']

export interface Installing {
  python: string
  wanted: string[]
  /** It is empty, or not there. */
  dir: string
  /** Those that uv and pip have in common. */
  flags: string[]
}

function complaintOf(error: unknown): string {
  const lines = ((error as { stderr?: string }).stderr || messageOf(error)).trim().split('\n')
  const errors = lines.filter(line => line.startsWith('ERROR'))
  return (errors.length > 0 ? errors : lines).join(' ').replace(/\s+/g, ' ').slice(0, MAX_COMPLAINT_CHARS)
}

export async function install({ python, wanted, dir, flags }: Installing, signal: AbortSignal): Promise<void> {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(BURLA_|PIP_(USER|REQUIRE_VIRTUALENV)$)/.test(name))
  )
  const run = (file: string, args: string[]): Promise<unknown> =>
    promisify(execFile)(file, args, { cwd: dir, env, signal, timeout: INSTALL_MS, maxBuffer: Infinity })
  const target = ['--target', dir, ...flags, ...wanted]
  const byUv = ['pip', 'install', '--quiet', '--python', python, ...target]
  mkdirSync(dir, { recursive: true })
  const hasPip = await run(python, ['-c', HAS_PIP]).catch(debug.swallow('%s has no pip', python))
  const installers: [name: string, ways: [file: string, ...args: string[]][]][] = [
    // A service's PATH often lacks the folder that uv installs itself in.
    ['uv', ['uv', join(homedir(), '.local', 'bin', 'uv')].map(file => [file, ...byUv])],
    [
      'pip',
      [
        hasPip
          ? [python, '-m', 'pip', 'install', ...PIP_FLAGS, ...target]
          : ['pip3', '--python', python, 'install', ...PIP_FLAGS, ...target]
      ]
    ]
  ]
  const complaints: string[] = []
  for (const [name, ways] of installers) {
    for (const [file, ...args] of ways) {
      try {
        await run(file, args)
        return
      } catch (error) {
        signal.throwIfAborted()
        debug('%s has not installed %s: %s', file, wanted.join(', '), error)
        if (codeOf(error) === 'ENOENT') continue
        complaints.push(`${name} failed: ${complaintOf(error)}`)
        break
      }
    }
  }
  const why = complaints.join('; ') || 'it has neither uv nor pip'
  throw new Error(`the client's copy of ${wanted.join(', ')} does not work here, and ${why}`)
}
