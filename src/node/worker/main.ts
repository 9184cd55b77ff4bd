// The worker program: one job at a time, one call at a time. spec/worker.md describes what it speaks.
import { readFileSync } from 'node:fs'
import { Socket } from 'node:net'
import { CURRENT_CALL, type CurrentCall } from '../../protocol/code/current-call.js'
import { FunctionTimeoutError, JobCancelledError, messageOf } from '../../protocol/errors.js'
import { FrameReader } from '../../protocol/frames.js'
import { MAX_PAYLOAD_BYTES } from '../../protocol/limits.js'
import type { Shard } from '../../protocol/messages/lease.js'
import type { Load, ToWorker } from '../../protocol/messages/worker.js'
import { rememberFootprint } from './footprint.js'
import { MemoryLimit } from './memory-limit.js'
import { Modules } from './modules.js'
import { redirectOutput } from './output.js'
import { FROM_DAEMON_FD, Pipe } from './pipe.js'
import { readCode, Revival } from './revive.js'
import { type LoadedFunction, ShardRun } from './shard-run.js'
import { translateStacks } from './stacks.js'

interface Job extends LoadedFunction {
  jobId: string
  node: string
  /** Undoes the load, and returns whether the process is fit for another job. */
  unload(): boolean
}

const pipe = new Pipe()
const fromDaemon = new Socket({ fd: FROM_DAEMON_FD, readable: true, writable: false })
const exit = process.exit.bind(process)
let job: Job | undefined
let run: ShardRun | undefined
let running = Promise.resolve()

async function load({ jobId, node, env, codeFile, payload, packageDirs, ramLimitMb }: Load): Promise<void> {
  Object.assign(process.env, env)
  try {
    const memory = ramLimitMb === undefined ? undefined : new MemoryLimit(ramLimitMb, pipe)
    const isUnchanged = rememberFootprint()
    const code = readCode(codeFile === undefined ? payload! : readFileSync(codeFile))
    const restoreStacks = translateStacks(code.units)
    const revival = new Revival(code, new Modules(packageDirs))
    const unload = (): boolean => {
      restoreStacks()
      for (const name of revival.globals) Reflect.deleteProperty(globalThis, name)
      return isUnchanged()
    }
    job = { jobId, node, fn: await revival.revive(), refs: revival, unload, memory }
    pipe.send({ type: 'loaded' })
  } catch (error) {
    pipe.send({ type: 'load-failed', reason: messageOf(error).slice(0, 2000) })
  }
}

async function runShard(shard: Shard): Promise<void> {
  const started = (run = new ShardRun(shard, job!, pipe))
  // Lets `beforeExit` tell when a call waits for something that can never happen.
  fromDaemon.unref()
  await started.run()
  fromDaemon.ref()
  run = undefined
}

function abort(reason: 'cancelled' | 'timeout'): void {
  const error =
    reason === 'timeout'
      ? new FunctionTimeoutError('the call ran out of time')
      : new JobCancelledError('the call was stopped')
  run?.abort(error)
  if (run?.watchesSignal) void running.then(() => exit(0))
  else exit(0)
}

function onMessage(message: ToWorker): void {
  if (message.type === 'abort') return abort(message.reason)
  running = running.then(async () => {
    if (message.type === 'load') return load(message)
    if (message.type === 'shard') return runShard(message)
    const clean = job?.unload() ?? false
    job = undefined
    pipe.send({ type: 'unloaded', clean })
  })
}

function describeCall(): CurrentCall | undefined {
  if (!job || !run) return undefined
  const current = run
  const call = { jobId: job.jobId, index: run.index, attempt: run.shard.attempt, node: job.node }
  // Not enumerable, so that a function can return the rest as its result.
  return Object.defineProperty(call, 'signal', { get: () => current.signal }) as CurrentCall
}

redirectOutput(pipe, () => run?.index)
Object.defineProperty(globalThis, CURRENT_CALL, { value: describeCall })
const reader = new FrameReader(MAX_PAYLOAD_BYTES, message => onMessage(message as ToWorker))
fromDaemon
  .on('data', chunk => reader.push(chunk))
  .on('error', () => exit(0))
  .on('end', () => exit(0))
process.on('beforeExit', () => {
  fromDaemon.ref()
  if (run && !run.watchesSignal)
    console.error(`burla-node: the call for input ${run.index} waits for a promise that nothing is left to settle.`)
})
process.on('exit', () => {
  run?.flush()
  if (run) pipe.send({ type: 'exiting' })
})
