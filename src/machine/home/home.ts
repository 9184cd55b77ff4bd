import { parseAddress } from '../../protocol/addresses.js'

export { Login } from './login.js'
export { homeDir } from './place.js'

export function mdnsAllowed(): boolean {
  return !/^(off|0|false|no)$/i.test(process.env.BURLA_MDNS ?? '')
}

export function peersFromEnvironment(): string[] {
  const typed = (process.env.BURLA_PEERS ?? '').split(',').map(part => part.trim())
  return typed.filter(Boolean).map(part => parseAddress(part, 'BURLA_PEERS'))
}
