import { once } from 'node:events'
import { createServer } from 'node:net'
import { debugFor } from '../../base/debug.js'
import { DEFAULT_PORT, withZones } from '../../protocol/addresses.js'
import { codeOf, ConfigurationError, messageOf } from '../../protocol/errors.js'

const debug = debugFor('node')

async function listenBriefly(host: string, port: number): Promise<void> {
  const server = createServer(socket => socket.destroy())
  await once(server.listen(port, withZones(host)[0]), 'listening')
  await once(server.close(), 'close')
}

/** Every address that this machine has or gets later: by IPv6 and IPv4, unless its system has no IPv6. */
export async function defaultHost(): Promise<string> {
  try {
    await listenBriefly('::', 0)
    return '::'
  } catch (error) {
    debug('cannot listen by IPv6: %s', error)
    return '0.0.0.0'
  }
}

/** libp2p would report the same failures as a page of stack traces. */
async function isFree(host: string, port: number): Promise<boolean> {
  try {
    await listenBriefly(host, port)
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return false
    if (codeOf(error) === 'EADDRNOTAVAIL')
      throw new ConfigurationError(
        `${host} is not an address of this machine. Pass another with --host; auto means all.`
      )
    throw new ConfigurationError(
      `Port ${port} on ${host} cannot be used: ${messageOf(error)}. Pass another with --port.`
    )
  }
  // Some systems let `::` share a port with another program, which would then get all that comes by IPv4.
  return host !== '::' || isFree('0.0.0.0', port)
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
