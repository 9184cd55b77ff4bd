import { randomUUID } from 'node:crypto'
import { closeSync, fstatSync, openSync, readSync, unlinkSync } from 'node:fs'
import { join } from 'node:path'
import { debugFor } from '../base/debug.js'
import type { Volume } from '../client/options/volume-types.js'
import type { CommandOutcome, CommandResult } from '../protocol/code/command.js'
import { currentCall } from '../protocol/code/current-call.js'
import { codeOf, messageOf } from '../protocol/errors.js'
import { MIB } from '../protocol/limits.js'
import { SCRATCH } from './paths/call-paths.js'
import { unwatched } from './paths/fs-hooks.js'
import { showToWatcher } from './paths/spawn-hooks.js'
import { OWN_PREFIX } from './paths/strays.js'
import { type Program, Programs } from './programs.js'

const debug = debugFor('worker')

const MAX_OUTPUT_MB = 128
const LOOK_EVERY_MS = 100
const NOTHING = new Uint8Array(0)

interface Ended extends Omit<CommandOutcome, 'node'> {
  problem?: string
}

type Output = Program['outputs'][number]

interface Running {
  outputs: Output[]
  kill?: () => void
}

const running = new Set<Running>()
/** Invariant: it is set while a command is running. */
let watchTimer: NodeJS.Timeout | undefined
/** Each output's path is this and a number. */
const outputStem = join(SCRATCH, `${OWN_PREFIX}output-${randomUUID()}-`)
let outputCount = 0
let latest: { place: string; programs: Programs } | undefined

/** A job of commands runs no code of the user's in the worker, so the environment is read once for it. */
function programsFor(jobId: string, cwd: string): Programs {
  const place = `${jobId} ${cwd}`
  if (latest?.place === place) return latest.programs
  latest?.programs.close()
  latest = { place, programs: new Programs({ ...process.env, PWD: cwd }) }
  return latest.programs
}

function whyNotStarted(program: string, error: unknown): string {
  if (codeOf(error) === 'ENOENT') return `there is no program ${JSON.stringify(program)}`
  return codeOf(error) === 'EACCES'
    ? `${JSON.stringify(program)} is not executable`
    : `${JSON.stringify(program)} cannot be started: ${messageOf(error)}`
}

/**
 * Output goes to files: Node's pipes are sockets, which a program cannot open as /dev/stdout. Each command has new ones,
 * since a process that it leaves behind may go on writing.
 */
function openOutput(): Output {
  outputCount++
  const path = `${outputStem}${outputCount}`
  return { path, fd: unwatched(() => openSync(path, 'ax+', 0o600)) }
}

function removeOutput({ path, fd }: Output): void {
  closeSync(fd)
  try {
    unwatched(() => unlinkSync(path))
  } catch (error) {
    debug('cannot remove the output of a command: %s', error)
  }
}

const sizeOf = ({ fd }: Output): number => fstatSync(fd).size
const isTooMuch = (sizes: number[]): boolean => sizes.reduce((sum, size) => sum + size) > MAX_OUTPUT_MB * MIB

function read({ fd }: Output, size: number): Buffer {
  const bytes = Buffer.allocUnsafe(size)
  let filled = 0
  while (filled < size) {
    const count = readSync(fd, bytes, filled, size - filled, filled)
    if (count === 0) break
    filled += count
  }
  return bytes.subarray(0, filled)
}

/** One timer serves all commands, since setting one costs a short command a tenth of its time. */
function watch(command: Running): void {
  running.add(command)
  watchTimer ??= setInterval(killFloods, LOOK_EVERY_MS).unref()
}

function killFloods(): void {
  for (const { outputs, kill } of running) if (isTooMuch(outputs.map(sizeOf))) kill?.()
  if (running.size > 0) return
  clearInterval(watchTimer)
  watchTimer = undefined
}

async function execute(jobId: string, argv: string[], cwd: string, outputs: Output[]): Promise<Ended> {
  const command: Running = { outputs }
  watch(command)
  try {
    const programs = programsFor(jobId, cwd)
    const program = { ...showToWatcher(argv, cwd, programs.env), outputs }
    const { exitCode, signal } = await programs.run(program, kill => (command.kill = kill))
    const sizes = outputs.map(sizeOf)
    if (isTooMuch(sizes))
      return { stdout: NOTHING, stderr: NOTHING, exitCode, problem: `it printed more than ${MAX_OUTPUT_MB} MB` }
    const problem =
      exitCode === 0 ? undefined : signal ? `it was ended by ${signal}` : `it exited with code ${exitCode}`
    return { stdout: read(outputs[0]!, sizes[0]!), stderr: read(outputs[1]!, sizes[1]!), exitCode, problem }
  } catch (error) {
    return { stdout: NOTHING, stderr: NOTHING, exitCode: null, problem: whyNotStarted(argv[0] ?? '', error) }
  } finally {
    running.delete(command)
  }
}

function failure(problem: string, outcome: CommandOutcome): Error {
  const error = Object.assign(new Error(problem), outcome, { name: 'CommandError' })
  // For the dashboard, where our own stack would say nothing.
  return Object.assign(error, { stack: `${problem}\n${Buffer.from(outcome.stderr.subarray(-2000)).toString()}` })
}

/** Runs in a volume, or else where the worker's calls do: in the caller's folder, in a copy of it, or in a scratch folder. */
export async function runCommand(argv: string[], place: string | Volume): Promise<CommandResult> {
  const { jobId, node } = currentCall()
  const outputs = [openOutput(), openOutput()]
  try {
    const { problem, ...ended } = await execute(
      jobId,
      argv,
      typeof place === 'string' ? process.cwd() : place.path(),
      outputs
    )
    if (problem) throw failure(problem, { ...ended, node })
    const result: CommandResult = { exitCode: 0 }
    if (ended.stdout.length > 0) result.stdout = ended.stdout
    if (ended.stderr.length > 0) result.stderr = ended.stderr
    return result
  } finally {
    for (const output of outputs) removeOutput(output)
  }
}
