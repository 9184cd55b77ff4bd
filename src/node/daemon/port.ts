import { once } from 'node:events'
import { createServer } from 'node:net'
import { DEFAULT_PORT } from '../../protocol/addresses.js'
import { codeOf, ConfigurationError, messageOf } from '../../protocol/errors.js'

/** libp2p would report the same failures as a page of stack traces. */
async function isFree(host: string, port: number): Promise<boolean> {
  const server = createServer(socket => socket.destroy())
  try {
    await once(server.listen(port, host), 'listening')
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return false
    if (codeOf(error) === 'EADDRNOTAVAIL')
      throw new ConfigurationError(
        `${host} is not an address of this machine. Pass another with --host; 0.0.0.0 means all.`
      )
    throw new ConfigurationError(
      `Port ${port} on ${host} cannot be used: ${messageOf(error)}. Pass another with --port.`
    )
  }
  await once(server.close(), 'close')
  return true
}

/** A port that the user named is that or an error. Otherwise last time's comes first, since tokens and peers know it. */
export async function choosePort(host: string, wanted: number | undefined, last: number | undefined): Promise<number> {
  if (wanted) {
    if (await isFree(host, wanted)) return wanted
    throw new ConfigurationError(
      `Port ${wanted} is already in use on this machine. Pass another with --port, or --port 0 for any free one.`
    )
  }
  for (const port of [last, wanted ?? DEFAULT_PORT, 0])
    if (port !== undefined && (await isFree(host, port))) return port
  return 0
}
