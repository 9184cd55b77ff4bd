// Where the processes of a job ask for their imports. A worker's own pipe would not do for those that it forks or starts.
import { once } from 'node:events'
import { chmodSync, mkdtempSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { createServer, type Socket } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { debugFor } from '../../base/debug.js'
import { EnvironmentAsk } from '../../protocol/messages/environment.js'
import { validate } from '../../protocol/messages/fields.js'

const debug = debugFor('node')

let served = 0

/** Returns the socket's path. `scratchRoot` keeps others on this machine out. Each connection has one question. */
export async function serveAsks(
  scratchRoot: string,
  isForContainer: boolean,
  answer: (ask: EnvironmentAsk) => Promise<object>,
  signal: AbortSignal
): Promise<string> {
  // A container mounts the folder, so it must hold nothing else.
  const dir = isForContainer ? mkdtempSync(join(scratchRoot, 'py-')) : undefined
  served++
  const path = dir ? join(dir, 'socket') : join(scratchRoot, `py-${served}`)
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
    if (dir) rm(dir, { recursive: true, force: true }).catch(debug.swallow('cannot remove %s', dir))
  }
  await once(server.listen(path), 'listening')
  if (dir) chmodSync(dir, 0o755)
  chmodSync(path, 0o666)
  if (signal.aborted) close()
  signal.addEventListener('abort', close)
  return path
}
