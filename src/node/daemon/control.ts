import { once } from 'node:events'
import { mkdirSync, rmSync } from 'node:fs'
import { connect, createServer, type Server, type Socket } from 'node:net'
import { createInterface } from 'node:readline'
import { debugFor } from '../../base/debug.js'
import { writeError } from '../../machine/home/stored-file.js'
import { controlSocketPath } from '../../machine/platform/control-socket.js'
import { codeOf, ConfigurationError, messageOf } from '../../protocol/errors.js'
import type { NodeAvailability } from '../../protocol/messages/membership.js'
import { machineDir } from '../settings.js'
import type { Farewell } from './departure.js'

const debug = debugFor('node')

/** The answer to `leave` has the node's farewell too. */
export interface DaemonInfo extends Partial<Farewell> {
  pid: number
  /** Of this node and its neighbours; none while it is starting. */
  addresses: string[]
  state: NodeAvailability
  /** While it is leaving: what it has still to hand over, in words. */
  progress?: string
}

export type ControlRequest =
  { command: 'info' | 'pause' | 'resume' } | { command: 'leave'; drainMs: number; isForGood?: boolean }

async function firstLine(socket: Socket): Promise<string | undefined> {
  for await (const line of createInterface({ input: socket })) return line
  return undefined
}

async function dial(path: string): Promise<Socket | undefined> {
  const socket = connect(path)
  try {
    await once(socket, 'connect')
    return socket.on('error', debug.swallow('the connection to the daemon at %s failed', path))
  } catch (error) {
    if (['ENOENT', 'ECONNREFUSED', 'ENOTSOCK'].includes(codeOf(error) ?? '')) return undefined
    throw new ConfigurationError(`The daemon cannot be reached at ${path}: ${messageOf(error)}`)
  }
}

/** Whether a daemon on this machine runs from that machine's folder, be it suspended or not. */
export async function isDaemonIn(dir: string): Promise<boolean> {
  const socket = await dial(controlSocketPath(dir))
  socket?.destroy()
  return socket !== undefined
}

/** Resolves to undefined if no daemon runs from this home on this machine. */
export async function askDaemon(
  home: string,
  request: ControlRequest,
  timeoutMs = 5000
): Promise<DaemonInfo | undefined> {
  const socket = await dial(controlSocketPath(machineDir(home)))
  if (!socket) return undefined
  socket.setTimeout(timeoutMs, () => socket.push(null))
  socket.write(`${JSON.stringify(request)}\n`)
  const line = await firstLine(socket).catch(debug.swallow('cannot read the daemon’s answer to %s', request.command))
  socket.destroy()
  if (!line)
    throw new ConfigurationError(
      `A daemon is already running with BURLA_HOME=${home}, but it does not answer. It may be suspended.`
    )
  return JSON.parse(line) as DaemonInfo
}

/** The socket is also the lock on this home: unlike a pid file, it cannot seem alive after its process has died. */
export async function listenForControl(
  home: string,
  answer: (request: ControlRequest) => Promise<DaemonInfo>
): Promise<Server> {
  const dir = machineDir(home)
  const server = createServer(socket => {
    socket.on('error', debug.swallow('a connection to the control socket failed'))
    firstLine(socket)
      .then(async line => socket.end(`${JSON.stringify(await answer(JSON.parse(line ?? '') as ControlRequest))}\n`))
      .catch((error: unknown) => {
        debug('cannot answer a request on the control socket: %s', error)
        socket.destroy()
      })
  })
  for (let attempt = 0; ; attempt++) {
    try {
      mkdirSync(dir, { recursive: true, mode: 0o700 })
      await once(server.listen(controlSocketPath(dir)), 'listening')
      return server
    } catch (error) {
      if (codeOf(error) !== 'EADDRINUSE' || attempt > 1)
        throw error instanceof ConfigurationError ? error : writeError(dir, error)
    }
    const running = await askDaemon(home, { command: 'info' })
    if (running) {
      throw new ConfigurationError(
        `A daemon is already running with BURLA_HOME=${home} (pid ${running.pid}).\nStop it first, or give this one another BURLA_HOME.`
      )
    }
    rmSync(controlSocketPath(dir), { force: true })
  }
}
