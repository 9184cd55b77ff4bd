// Where the daemons of one machine find each other, whatever their users, homes and meshes.
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { connect, type Server, type Socket } from 'node:net'
import { debugFor } from '../../base/debug.js'
import { codeOf } from '../../protocol/errors.js'
import { isLinux, isWindows } from './system.js'

const debug = debugFor('machine')

export const SEATS = Array.from({ length: 32 }, (_, seat) => seat)
/** Some releases of Node pad an abstract name to this length, and others do not. */
const ABSTRACT_NAME_BYTES = 108
/** Elsewhere a seat ends with its process. */
const isFile = !isLinux && !isWindows

/** On Linux each network namespace has its own seats, so a container with its own network counts as a machine. */
function pathOf(seat: number): string {
  const name = `burla-node-seat-1-${seat}`
  if (isLinux) return `\0${name}`.padEnd(ABSTRACT_NAME_BYTES, '\0')
  return isWindows ? `\\\\.\\pipe\\${name}` : `/tmp/${name}.sock`
}

/** Resolves to undefined if no daemon has that seat. */
export async function dialSeat(seat: number): Promise<Socket | undefined> {
  const socket = connect(pathOf(seat))
  try {
    await once(socket, 'connect')
    return socket
  } catch (error) {
    const isEmpty = codeOf(error) === 'ECONNREFUSED' || codeOf(error) === 'ENOENT'
    if (!isEmpty) debug('cannot reach seat %d: %s', seat, error)
    return undefined
  }
}

async function removeIfStale(seat: number): Promise<void> {
  const socket = await dialSeat(seat)
  if (socket) socket.destroy()
  else rmSync(pathOf(seat), { force: true })
}

/** Has the server listen at the first free seat. Resolves to undefined if it can have none. */
export async function takeSeat(server: Server): Promise<number | undefined> {
  for (const seat of SEATS) {
    try {
      if (isFile) await removeIfStale(seat)
      await once(server.listen({ path: pathOf(seat), readableAll: !isLinux, writableAll: !isLinux }), 'listening')
      return seat
    } catch (error) {
      if (codeOf(error) !== 'EADDRINUSE') debug('cannot take seat %d: %s', seat, error)
    }
  }
  return undefined
}
