// The first program in a container. It gives the worker the descriptors that a process worker has, and since it runs
// none of the user's code, it always notices when the daemon is gone. spec/worker.md describes it.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { debugFor } from '../base/debug.js'
import { describePython } from '../machine/platform/pythons.js'
import { fieldIn, readOrEmpty } from '../machine/platform/system.js'
import { thisPlatform } from '../protocol/code/platform.js'
import { type FromLauncher, LAUNCHER_SOCKET, type OpenUpOrder, type ToLauncher } from '../protocol/messages/worker.js'
import { openUp } from './open-up.js'

/** The launcher's stderr is the container's own, which is no part of the job's output. */
const debug = debugFor('worker')

async function dial(): Promise<Socket> {
  const socket = connect(join(import.meta.dirname, LAUNCHER_SOCKET))
  await once(socket, 'connect')
  return socket
}

function wasOutOfMemory(): boolean {
  const counters =
    readOrEmpty('/sys/fs/cgroup/memory.events') || readOrEmpty('/sys/fs/cgroup/memory/memory.oom_control')
  return (fieldIn(counters, 'oom_kill') ?? 0) > 0
}

/** WSL has one device for all of its GPUs. */
function countGpus(): number {
  if (existsSync('/dev/dxg')) return Number.MAX_SAFE_INTEGER
  return readdirSync('/dev').filter(name => /^nvidia\d+$/.test(name)).length
}

async function launch(): Promise<void> {
  const control = await dial()
  // The container ends with this process.
  control.on('close', () => process.exit(0))
  control.on('error', error => {
    debug('the launcher has lost its daemon: %s', error)
    process.exit(1)
  })
  const notify = (message: FromLauncher): boolean => control.write(`${JSON.stringify(message)}\n`)
  const lines = createInterface({ input: control })
  const [line] = (await once(lines, 'line')) as [string]
  lines.on('line', order => {
    for (const path of (JSON.parse(order) as OpenUpOrder).paths) openUp(Buffer.from(path))
    notify({ type: 'opened' })
  })
  const { command = process.execPath, args, env } = JSON.parse(line) as ToLauncher
  const sockets = [await dial(), await dial(), await dial(), await dial()]
  // The worker writes synchronously, and would otherwise have to poll a full socket.
  ;(sockets[3] as unknown as { _handle: { setBlocking?(on: boolean): void } })._handle.setBlocking?.(true)
  const worker = spawn(command, args, { env: { ...process.env, ...env }, stdio: ['ignore', ...sockets] })
  for (const socket of sockets) socket.destroy()
  notify({ type: 'started', gpus: countGpus() })
  const [code, signal] = (await once(worker, 'exit')) as [number | null, string | null]
  notify({ type: 'exited', code, signal, outOfMemory: signal === 'SIGKILL' && wasOutOfMemory() })
  control.end()
}

/** With a version of Python, also the version of each command that may be it. */
async function describe(python: string | undefined): Promise<void> {
  const commands = python ? [`python${python}`, 'python3', 'python'] : []
  const versionOf = async (command: string): Promise<string> =>
    (await describePython(command).catch(debug.swallow('cannot run %s', command)))?.version ?? ''
  const pythons = await Promise.all(commands.map(async command => [command, await versionOf(command)]))
  console.log(JSON.stringify({ version: process.versions.node, ...thisPlatform(), pythons }))
}

void (process.argv[2] === 'describe' ? describe(process.argv[3]) : launch())
