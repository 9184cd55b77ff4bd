// While a worker repeats set-up, nothing is printed, written, sent or started a second time.
import childProcess from 'node:child_process'
import dgram from 'node:dgram'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import net from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { debugFor } from '../../base/debug.js'
import type { AnyFunction } from '../../protocol/values/kinds.js'

import { screenFs, type Use } from '../paths/fs-hooks.js'
import { FROM_DAEMON_FD, TO_DAEMON_FD } from '../pipe.js'

const debug = debugFor('worker')

/** A request reaches its socket within this many turns of the event loop. */
const TURNS_TO_SETTLE = 3
const MAX_SETTLE_MS = 2000
/** A logger opens its file to append to it, which changes nothing yet. */
const OPENS_ONLY = /^open/
const CHANGES = new Set<Use | undefined>(['edits', 'empties', 'replaces', 'moves'])

const stoppedFor = (deed: string): Error => new Error(`it ${deed}, which must not happen a second time`)

interface Stint {
  /** What the step has tried to do. */
  stopped?: string
  /** Given if the step's timers are not to outlive it. */
  timers?: NodeJS.Timeout[]
}

let stint: Stint | undefined
let isInstalled = false

function stop(deed: string): never {
  stint!.stopped ??= deed
  throw stoppedFor(deed)
}

/** A package may keep the function that it finds, so the hook stays, and does nothing outside a step. */
function hook(owner: object, key: string, instead: (args: unknown[], original: () => unknown) => unknown): void {
  const apply = (original: AnyFunction, self: unknown, args: unknown[]): unknown => {
    const call = (): unknown => Reflect.apply(original, self, args)
    return stint ? instead(args, call) : call()
  }
  Reflect.set(owner, key, new Proxy(Reflect.get(owner, key) as AnyFunction, { apply }))
}

/** Reports that all was written. */
function swallow(args: unknown[], data: unknown): number {
  const bytes = [data].flat().reduce<number>((sum, part) => sum + Buffer.byteLength(part as string), 0)
  const done = args.at(-1)
  if (typeof done === 'function') process.nextTick(done, null, bytes, data)
  return bytes
}

function hookWrites(): void {
  for (const stream of [process.stdout, process.stderr]) hook(stream, 'write', args => swallow(args, args[0]) >= 0)
  for (const name of ['write', 'writeSync', 'writev', 'writevSync']) {
    hook(fs, name, (args, original) => {
      const isOwn = args[0] === TO_DAEMON_FD || args[0] === FROM_DAEMON_FD
      return isOwn ? original() : swallow(args, args[1])
    })
  }
  screenFs((name, uses) => {
    const isHarmless = OPENS_ONLY.test(name) ? uses[0] !== 'empties' : !uses.some(use => CHANGES.has(use))
    if (stint && !isHarmless) stop('writes a file')
  })
}

function hookReach(): void {
  const refuse = (deed: string, owner: object, ...keys: string[]): void => {
    for (const key of keys) hook(owner, key, () => stop(deed))
  }
  refuse('starts a process', childProcess, 'spawnSync', 'execSync', 'execFileSync')
  refuse('starts a process', childProcess.ChildProcess.prototype, 'spawn')
  refuse('uses the network', net.Socket.prototype, 'connect')
  refuse('uses the network', net.Server.prototype, 'listen')
  refuse('uses the network', dgram.Socket.prototype, 'send', 'bind')
  refuse('ends the process', process, 'exit')
  hook(globalThis, 'fetch', () => new Promise(() => stop('uses the network')))
  for (const name of ['setTimeout', 'setInterval']) {
    hook(globalThis, name, (_, original) => {
      const timer = original() as NodeJS.Timeout
      stint!.timers?.push(timer)
      return timer
    })
  }
}

/** Before any package is loaded. */
export function installGuard(): void {
  if (isInstalled) return
  isInstalled = true
  hookWrites()
  hookReach()
  syncBuiltinESMExports()
}

/** A step may look at a file first, and write it only when the answer has come. */
async function settle(): Promise<void> {
  const deadline = performance.now() + MAX_SETTLE_MS
  let quietTurns = 0
  while (quietTurns < TURNS_TO_SETTLE && performance.now() < deadline) {
    await nextTurn()
    const isBusy = process.getActiveResourcesInfo().some(resource => resource.startsWith('FSReq'))
    quietTurns = isBusy ? 0 : quietTurns + 1
  }
}

/** Runs one step, and lets what it has begun come to rest. Throws if it has tried to do what must not be repeated. */
export async function guarded(step: () => void, isGuess: boolean): Promise<void> {
  const own: Stint = { timers: isGuess ? [] : undefined }
  const onStray = (error: unknown): void => debug('a step of the set-up has left an error behind: %s', error)
  process.on('uncaughtException', onStray).on('unhandledRejection', onStray)
  stint = own
  try {
    step()
  } finally {
    await settle()
    stint = undefined
    for (const timer of own.timers ?? []) clearTimeout(timer)
    process.off('uncaughtException', onStray).off('unhandledRejection', onStray)
  }
  if (own.stopped) throw stoppedFor(own.stopped)
}
