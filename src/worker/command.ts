import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, fstatSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import type { Volume } from '../client/options/volume-types.js'
import type { CommandOutcome } from '../protocol/code/command.js'
import { currentCall } from '../protocol/code/current-call.js'
import { codeOf, messageOf } from '../protocol/errors.js'
import { MIB } from '../protocol/limits.js'
import { SCRATCH } from './paths/call-paths.js'
import { OWN_PREFIX } from './paths/strays.js'

const MAX_OUTPUT_MB = 128
const LOOK_EVERY_MS = 100
const NOTHING = new Uint8Array(0)

interface Ended extends Omit<CommandOutcome, 'node'> {
  problem?: string
}

function whyNotStarted(program: string, error: unknown): string {
  if (codeOf(error) === 'ENOENT') return `there is no program ${JSON.stringify(program)}`
  return codeOf(error) === 'EACCES'
    ? `${JSON.stringify(program)} is not executable`
    : `${JSON.stringify(program)} cannot be started: ${messageOf(error)}`
}

/** Output goes to files: Node's pipes are sockets, which a program cannot open as /dev/stdout. */
async function execute([program = '', ...args]: string[], cwd: string, outputDir: string): Promise<Ended> {
  const paths = ['stdout', 'stderr'].map(name => join(outputDir, name))
  const files = paths.map(path => openSync(path, 'a'))
  const isTooMuch = (): boolean => files.reduce((sum, file) => sum + fstatSync(file).size, 0) > MAX_OUTPUT_MB * MIB
  let timer: NodeJS.Timeout | undefined
  try {
    const child = spawn(program, args, {
      cwd,
      env: { ...process.env, PWD: cwd },
      stdio: ['ignore', ...files],
      windowsHide: true
    })
    timer = setInterval(() => isTooMuch() && child.kill('SIGKILL'), LOOK_EVERY_MS)
    const [exitCode, signal] = (await once(child, 'exit')) as [number | null, string | null]
    if (isTooMuch())
      return { stdout: NOTHING, stderr: NOTHING, exitCode, problem: `it printed more than ${MAX_OUTPUT_MB} MB` }
    const problem =
      exitCode === 0 ? undefined : signal ? `it was ended by ${signal}` : `it exited with code ${exitCode}`
    return { stdout: readFileSync(paths[0]!), stderr: readFileSync(paths[1]!), exitCode, problem }
  } catch (error) {
    return { stdout: NOTHING, stderr: NOTHING, exitCode: null, problem: whyNotStarted(program, error) }
  } finally {
    clearInterval(timer)
    for (const file of files) closeSync(file)
  }
}

function failure(problem: string, outcome: CommandOutcome): Error {
  const error = Object.assign(new Error(problem), outcome, { name: 'CommandError' })
  // For the dashboard, where our own stack would say nothing.
  return Object.assign(error, { stack: `${problem}\n${Buffer.from(outcome.stderr.subarray(-2000)).toString()}` })
}

/** Runs in a volume, or else where the worker's calls do: in the caller's folder, in a copy of it, or in a scratch folder. */
export async function runCommand(argv: string[], place: string | Volume): Promise<CommandOutcome> {
  const { node } = currentCall()
  const outputDir = mkdtempSync(join(SCRATCH, `${OWN_PREFIX}command-`))
  try {
    const { problem, ...ended } = await execute(
      argv,
      typeof place === 'string' ? process.cwd() : place.path(),
      outputDir
    )
    const outcome = { ...ended, node }
    if (problem) throw failure(problem, outcome)
    return outcome
  } finally {
    rmSync(outputDir, { recursive: true, force: true })
  }
}
