// The worker program, which has one job loaded at a time. spec/worker.md describes what it speaks.
import { type OnReadOpts, Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { RUN_COMMAND } from '../protocol/code/command.js'
import { CURRENT_CALL, type CurrentCall } from '../protocol/code/current-call.js'
import { FunctionTimeoutError, JobCancelledError, messageOf } from '../protocol/errors.js'
import { FrameReader } from '../protocol/frames.js'
import { KIB, MAX_PAYLOAD_BYTES } from '../protocol/limits.js'
import type { Shard } from '../protocol/messages/lease.js'
import type { VariableRead } from '../protocol/messages/project.js'
import type { AbortReason, Load, ToWorker } from '../protocol/messages/worker.js'
import { type Call, oneAtATime, sideBySide } from './call.js'
import type * as Command from './command.js'
import { onNested, setUpLibrary } from './library.js'
import { LoadedJob, StartFailure } from './loaded-job.js'
import { redirectDebugLines, redirectOutput } from './output.js'
import { CallPaths } from './paths/call-paths.js'
import { hookFs } from './paths/fs-hooks.js'
import { hookSpawns } from './paths/spawn-hooks.js'
import { FROM_DAEMON_FD, Pipe } from './pipe.js'
import { hookResolve, restoreArgv, takeArgv } from './process/argv.js'
import { VariableWatch } from './process/variables.js'
import { ShardRun } from './shards/shard-run.js'
import type * as Volumes from './volumes.js'

const debug = debugFor('worker')

const pipe = new Pipe()
const reader = new FrameReader(MAX_PAYLOAD_BYTES, message => onMessage(message as ToWorker))
/** The reader copies what it keeps, so all reads share one buffer. */
const onread: OnReadOpts = {
  buffer: Buffer.allocUnsafeSlow(256 * KIB),
  callback: (length, buffer) => {
    reader.push(buffer.subarray(0, length))
    return true
  }
}
const fromDaemon = new Socket({ fd: FROM_DAEMON_FD, readable: true, writable: false, ...{ onread } })
const exit = process.exit.bind(process)
const runs = new Map<number, ShardRun>()
const keepAlive = (): void => void fromDaemon.ref()
let job: LoadedJob | undefined
let volumes: Volumes.CallVolumes | undefined
let variables: VariableWatch | undefined
/** The shard that was started last, and the detached job that it begins with. */
let latest: { shard: number; job: string | undefined } | undefined
/** Messages take effect in their order. */
let inTurn = Promise.resolve()
let isAborted = false
/** The call in whose context an error went uncaught, which `exit` listeners can no longer tell. */
let thrower: Call | undefined

// eslint-disable-next-line @typescript-eslint/no-require-imports -- it must not cost other workers their quick start
const loadVolumes = (): typeof Volumes => require('./volumes.js') as typeof Volumes

function flushResults(): void {
  for (const run of runs.values()) run.shardReporter.flush()
  pipe.flush()
}

async function load(terms: Load): Promise<void> {
  let paths: CallPaths | undefined
  try {
    const calls = terms.concurrent ? sideBySide() : oneAtATime()
    paths = new CallPaths(terms.paths, pipe)
    const { strays } = paths
    const tell = (reads: VariableRead[]): void => strays.sendVariables(reads, calls.current()?.shard ?? latest?.shard)
    variables = new VariableWatch(terms.script?.variables ?? [], tell)
    variables.start()
    const afterLoad = takeArgv(terms.script?.argv)
    volumes = terms.volumes && new (loadVolumes().CallVolumes)(terms.volumes, terms.paths, pipe, calls, keepAlive)
    paths.user = volumes
    paths.flush = flushResults
    await LoadedJob.load(terms, pipe, { calls, paths, volumes }, made => (job = made))
    afterLoad()
    pipe.send({ type: 'loaded' })
  } catch (error) {
    paths?.strays.send()
    const payload = error instanceof StartFailure ? error.thrown : undefined
    pipe.send({ type: 'load-failed', reason: messageOf(error).slice(0, 2000), payload })
  }
}

async function runShard(shard: Shard): Promise<void> {
  if (isAborted) return
  const loaded = present(job, 'a shard comes only after its job has loaded')
  const detachedJob = shard.parts?.[0]?.job
  const isOfNextJob = latest !== undefined && latest.job !== detachedJob
  latest = { shard: shard.shard, job: detachedJob }
  if (isOfNextJob) variables?.repeat()
  // Lets `beforeExit` tell when a call waits for something that can never happen. With concurrency, the next call may do it.
  if (!loaded.terms.concurrent) fromDaemon.unref()
  await new ShardRun(shard, loaded, pipe, run => runs.set(shard.shard, run)).finished
  fromDaemon.ref()
  runs.delete(shard.shard)
}

function errorFor(reason: AbortReason): Error {
  return reason === 'timeout'
    ? new FunctionTimeoutError('the call ran out of time')
    : new JobCancelledError('the call was stopped')
}

async function cancel({ shard, reason, graceMs }: Extract<ToWorker, { type: 'cancel' }>): Promise<void> {
  await inTurn
  const run = runs.get(shard)
  if (!run) return
  run.abort(errorFor(reason))
  const settled = await Promise.race([run.finished.then(() => true), sleep(graceMs, false)])
  if (!settled) runs.delete(shard)
  pipe.send({ type: 'cancelled', shard, settled })
}

async function abort(reason: AbortReason): Promise<void> {
  isAborted = true
  for (const run of runs.values()) run.abort(errorFor(reason))
  await Promise.all([...runs.values()].filter(run => run.call?.watchesSignal).map(run => run.finished))
  await job?.exit()
  exit(0)
}

async function unload(): Promise<void> {
  await Promise.all([...runs.values()].map(run => run.finished))
  const clean = job?.unload() ?? false
  if (clean) {
    variables?.stop()
    restoreArgv()
    latest = undefined
    job = undefined
  }
  pipe.send({ type: 'unloaded', clean })
}

function onMessage(message: ToWorker): void {
  if (message.type === 'abort') return void abort(message.reason)
  if (message.type === 'nested') return onNested(message.payload)
  if (message.type === 'volume') return volumes?.receive(message.payload)
  if (message.type === 'cancel') return void cancel(message)
  inTurn = inTurn.then(() => {
    if (message.type === 'shard') return void runShard(message)
    return message.type === 'load' ? load(message) : unload()
  })
}

function describeCall(): CurrentCall | undefined {
  const call = job?.calls.current()
  if (!job || !call) return undefined
  const described = {
    jobId: call.jobId ?? job.terms.jobId,
    index: call.callersIndex,
    attempt: call.attempt,
    node: job.terms.node
  }
  // Not enumerable, so that a function can return the rest as its result.
  return Object.defineProperty(described, 'signal', { get: () => call.signal }) as CurrentCall
}

hookSpawns((texts, isGiven) => {
  // Lines that are held must come before the program's own.
  pipe.flush()
  variables?.noteCommand(texts, isGiven)
})
hookResolve()
hookFs()
redirectDebugLines(pipe)
setUpLibrary({
  pipe,
  job: () => present(job, 'only a loaded job uses the library'),
  volumes: () => volumes,
  keepAlive,
  onVariableRead: read => variables?.note(read)
})
redirectOutput(pipe, () => job?.calls.current()?.index)
Object.defineProperty(globalThis, CURRENT_CALL, { value: describeCall })
Object.defineProperty(globalThis, Symbol.for(RUN_COMMAND), {
  value: (...args: Parameters<typeof Command.runCommand>) =>
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- it must not cost other workers their quick start
    (require('./command.js') as typeof Command).runCommand(...args)
})
fromDaemon
  .on('error', error => {
    debug('cannot read from the daemon: %s', error)
    exit(0)
  })
  .on('end', () => exit(0))
process.on('beforeExit', () => {
  fromDaemon.ref()
  const call = job?.calls.current()
  if (call && !call.watchesSignal)
    console.error(
      `burla-node: the call for input ${call.callersIndex} waits for a promise that nothing is left to settle.`
    )
})
process.on('uncaughtExceptionMonitor', () => {
  thrower = job?.calls.current()
  // If a handler of the user's takes the error, the process goes on.
  queueMicrotask(() => (thrower = undefined))
})
process.on('exit', () => {
  flushResults()
  const call = thrower ?? job?.calls.current()
  // Results that wait for their files are lost, so the first unreported input need not be this call's.
  if (call && !call.isOver && !runs.get(call.shard)?.shardReporter.awaitsFiles)
    pipe.send({ type: 'exiting', shard: call.shard })
})
