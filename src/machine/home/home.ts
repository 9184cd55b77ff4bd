import { parseAddress } from '../../protocol/addresses.js'

export { Login } from './login.js'
export { homeDir } from './place.js'

const isTurnedOff = (variable: string): boolean => /^(off|0|false|no)$/i.test(process.env[variable] ?? '')

export const mdnsAllowed = (): boolean => !isTurnedOff('BURLA_MDNS')
export const relayAllowed = (): boolean => !isTurnedOff('BURLA_RELAY')

export function peersFromEnvironment(): string[] {
  const typed = (process.env.BURLA_PEERS ?? '').split(',').map(part => part.trim())
  return typed.filter(Boolean).map(part => parseAddress(part, 'BURLA_PEERS'))
}
