import { once, setMaxListeners } from 'node:events'
import { connect, type Socket } from 'node:net'
import { splitAddress, withZones } from '../../protocol/addresses.js'
import { codeOf } from '../../protocol/errors.js'

/** No time limit is set: a sleeping laptop or frozen node may be quiet for long, and links decide when to give up. */
export const SOCKET_OPTIONS = { noDelay: true, keepAlive: true }

/** Resolves to a connected socket. A link-local address is tried on every link at once. */
export async function openSocket(address: string, signal: AbortSignal): Promise<Socket> {
  const { host, port } = splitAddress(address)
  const sockets = withZones(host).map(zoned => connect({ host: zoned, port, ...SOCKET_OPTIONS }))
  setMaxListeners(0, signal)
  let first: Socket | undefined
  try {
    first = await Promise.any(sockets.map(socket => once(socket, 'connect', { signal }).then(() => socket)))
    return first
  } catch (error) {
    const errors = (error as AggregateError).errors as unknown[]
    throw errors.find(one => codeOf(one) === 'ECONNREFUSED') ?? errors[0]
  } finally {
    for (const socket of sockets) if (socket !== first) socket.destroy()
  }
}
