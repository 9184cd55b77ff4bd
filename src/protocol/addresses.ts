import { isIP } from 'node:net'
import { networkInterfaces } from 'node:os'
import { is } from 'valibot'
import { ConfigurationError } from './errors.js'
import { address as Address } from './messages/fields.js'

export const DEFAULT_PORT = 7645

const INTERFACES_FRESH_MS = 1000

let lastRead: { atMs: number; found: ReturnType<typeof networkInterfaces> } | undefined

/** Asking the system is slow, and is needed for every address that a peer names. */
function interfaces(): ReturnType<typeof networkInterfaces> {
  if (!lastRead || performance.now() - lastRead.atMs > INTERFACES_FRESH_MS)
    lastRead = { atMs: performance.now(), found: networkInterfaces() }
  return lastRead.found
}

export function toAddress(host: string, port: number): string {
  return `/${isIP(host) ? `ip${isIP(host)}` : 'dns'}/${host}/tcp/${port}`
}

export function splitAddress(address: string): { host: string; port: number } {
  const [, , host = '', , port] = address.split('/')
  return { host, port: Number(port) }
}

export function formatAddress(address: string): string {
  const { host, port } = splitAddress(address)
  return isIP(host) === 6 ? `[${host}]:${port}` : `${host}:${port}`
}

export function withoutPeerId(address: string): string {
  return address.replace(/\/p2p\/\w+$/, '')
}

/** Accepts what people type (`lab-3`, `10.0.0.7:7645`, `[::1]:7645`) and multiaddrs. */
export function parseAddress(typed: string, source: string): string {
  const plain = isIP(typed)
    ? [typed, typed]
    : (/^\[(.+)\](?::(\d+))?$/.exec(typed) ?? /^([^/:]+)(?::(\d+))?$/.exec(typed))
  const address = plain ? toAddress(plain[1]!, Number(plain[2] ?? DEFAULT_PORT)) : withoutPeerId(typed)
  const { host, port } = splitAddress(address)
  if (
    is(Address, address) &&
    port > 0 &&
    port < 65536 &&
    (!address.startsWith('/ip') || address === toAddress(host, port))
  )
    return address
  throw new ConfigurationError(
    `${source}: ${JSON.stringify(typed)} is not an address. Write HOST, HOST:PORT or /ip4/IP/tcp/PORT.`
  )
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'))
}

export function isThisMachine(host: string): boolean {
  return isLoopback(host) || Object.values(interfaces()).some(list => list?.some(entry => entry.address === host))
}

/** Bridges of container and VM hosts have the same address on many machines and lead nowhere from outside. */
const VIRTUAL_INTERFACE = /^(docker|br-|virbr|lxcbr|lxdbr|cni|podman|vmnet|vboxnet)/

/** The real IPv4 interfaces on which a listener on `host` can be reached. */
export function networkCards(host: string): { ip: string; mac: string }[] {
  return Object.entries(interfaces())
    .flatMap(([name, entries]) => (VIRTUAL_INTERFACE.test(name) ? [] : (entries ?? [])))
    .filter(
      entry =>
        !entry.internal &&
        entry.family === 'IPv4' &&
        entry.mac !== '00:00:00:00:00:00' &&
        ['0.0.0.0', '::', entry.address].includes(host)
    )
    .map(({ address: ip, mac }) => ({ ip, mac }))
    .slice(0, 16)
}

/** Where other machines can reach a listener on `host`, likeliest first. */
export function reachableAddresses(host: string, port: number): string[] {
  if (host !== '0.0.0.0' && host !== '::') return [toAddress(host, port)]
  const hosts = Object.entries(interfaces())
    .sort(([a], [b]) => Number(VIRTUAL_INTERFACE.test(a)) - Number(VIRTUAL_INTERFACE.test(b)))
    .flatMap(([, entries]) => entries ?? [])
    .filter(entry => !entry.internal && (entry.family === 'IPv4' || (host === '::' && entry.scopeid === 0)))
    .map(entry => entry.address)
  return (hosts.length > 0 ? hosts : ['127.0.0.1']).slice(0, 16).map(found => toAddress(found, port))
}

export const isOnLoopback = (address: string): boolean => isLoopback(splitAddress(address).host)
