import { createHash, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import type { Server } from 'node:http'
import { type AddressInfo, isIPv6 } from 'node:net'
import { codeOf, ConfigurationError, messageOf } from '../../protocol/errors.js'

export interface HttpService {
  url: string
  close(): void
}

const digest = (text: string): Buffer => createHash('sha256').update(text).digest()

/** Takes as long whatever is given. */
export const isSecret = (given: string, secret: string): boolean => timingSafeEqual(digest(given), digest(secret))

export const bearerOf = (authorization = ''): string => /^Bearer +(\S+)$/i.exec(authorization)?.[1] ?? ''

export async function listenOn(
  server: Server,
  { host, port }: { host: string; port: number },
  what: string,
  remedy: string
): Promise<HttpService> {
  await once(server.listen(port, host), 'listening').catch((error: unknown) => {
    const why = codeOf(error) === 'EADDRINUSE' ? 'it is in use' : messageOf(error)
    throw new ConfigurationError(`${what} cannot listen on ${host}:${port}: ${why}. ${remedy}`)
  })
  return {
    url: `http://${isIPv6(host) ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`,
    close: () => void server.close().closeAllConnections()
  }
}
