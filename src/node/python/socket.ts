// Where the processes of a job ask for their imports. A worker's own pipe would not do for those that it forks or starts.
import { once } from 'node:events'
import { chmodSync, existsSync, mkdirSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { createServer, type Socket } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { debugFor } from '../../base/debug.js'
import { EnvironmentAsk } from '../../protocol/messages/environment.js'
import { validate } from '../../protocol/messages/fields.js'

const debug = debugFor('node')

let served = 0

export interface AskSocket {
  path: string
  /** Call before a worker starts, since a cleaner of the temporary folder may have taken the socket. */
  restore: () => void
}

/** `scratchRoot` keeps others on this machine out. Each connection has one question. */
export async function serveAsks(
  scratchRoot: () => string,
  isForContainer: boolean,
  answer: (ask: EnvironmentAsk) => Promise<object>,
  signal: AbortSignal
): Promise<AskSocket> {
  served++
  const place = join(scratchRoot(), `py-${served}`)
  // A container mounts the folder, so it must hold nothing else.
  const path = isForContainer ? join(place, 'socket') : place
  const serve = async (socket: Socket): Promise<void> => {
    const asked = await text(socket.iterator({ destroyOnReturn: false }))
    socket.end(JSON.stringify(await answer(validate(EnvironmentAsk, JSON.parse(asked)))))
  }
  const server = createServer({ allowHalfOpen: true }, socket => {
    socket.on('error', debug.swallow('a process has not waited for its import'))
    serve(socket).catch((error: unknown) => {
      debug('cannot answer what a process has asked of its environment: %s', error)
      socket.destroy()
    })
  })
  const close = (): void => {
    server.close()
    rm(place, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', place))
  }
  // A Unix socket is there as soon as `listen` returns.
  const listen = (): void => {
    if (isForContainer) mkdirSync(place, { recursive: true })
    if (isForContainer) chmodSync(place, 0o755)
    server.listen(path)
    if (server.listening) chmodSync(path, 0o666)
  }
  const restore = (): void => {
    if (existsSync(path) || signal.aborted) return
    scratchRoot()
    server.close()
    listen()
  }
  listen()
  await once(server, 'listening')
  server.on('error', debug.swallow('cannot listen at %s again', path))
  if (signal.aborted) close()
  signal.addEventListener('abort', close)
  return { path, restore }
}
