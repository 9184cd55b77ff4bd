import { BlockList, isIP } from 'node:net'
import { type NetworkInterfaceInfo, networkInterfaces } from 'node:os'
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

/** An IPv6 socket shows an IPv4 peer as `::ffff:IP`, and the zone in `fe80::1%eth0` means nothing to another machine. */
export function plainHost(host: string): string {
  return isIP(host) === 6 ? host.replace(/%.*|^::ffff:(?=.*\.)/i, '') : host
}

export function toAddress(given: string, port: number): string {
  const host = plainHost(given)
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

export const isLinkLocal = (host: string): boolean => /^fe80:/i.test(host)

/** A listener on `0.0.0.0` has every IPv4 address of its machine, and one on `::` every address. */
export const isWildcard = (host: string): boolean => host === '0.0.0.0' || host === '::'

export function isThisMachine(host: string): boolean {
  return isLoopback(host) || Object.values(interfaces()).some(list => list?.some(entry => entry.address === host))
}

/** Bridges of container and VM hosts have the same address on many machines and lead nowhere from outside. */
const VIRTUAL_INTERFACE = /^(docker|br-|virbr|lxcbr|lxdbr|cni|podman|vmnet|vboxnet)/

export interface OwnAddress {
  ip: string
  mac: string
  /** Its interface, as an IPv6 zone names it. Windows takes only a number, which it gives for link-local addresses. */
  zone: string
  isVirtual: boolean
}

/** The oldest of each IPv6 network. Later ones are mostly temporary addresses, which change daily. */
function lasting(entries: NetworkInterfaceInfo[]): NetworkInterfaceInfo[] {
  const networks = new BlockList()
  const oldestFirst = process.platform === 'linux' ? entries.toReversed() : entries
  const kept = new Set(entries.filter(({ family }) => family === 'IPv4'))
  for (const entry of oldestFirst) {
    if (entry.family === 'IPv4' || networks.check(entry.address, 'ipv6')) continue
    networks.addSubnet(entry.address, 64, 'ipv6')
    kept.add(entry)
  }
  return [...kept]
}

function everyAddress(): OwnAddress[] {
  return Object.entries(interfaces()).flatMap(([name, entries = []]) => {
    const index = entries.find(entry => entry.scopeid)?.scopeid
    const zone = process.platform === 'win32' ? String(index ?? 0) : name
    const isVirtual = VIRTUAL_INTERFACE.test(name)
    return lasting(entries.filter(entry => !entry.internal)).map(({ address: ip, mac }) => ({
      ip,
      mac,
      zone,
      isVirtual
    }))
  })
}

/**
 * Where other machines may reach this one, likeliest first. Every interface has a link-local address, so those count
 * only on a machine that has no better one.
 */
export function ownAddresses(): OwnAddress[] {
  const all = everyAddress()
  const hasRoutable = all.some(({ ip, isVirtual }) => !isVirtual && !isLinkLocal(ip))
  return all
    .filter(({ ip, isVirtual }) => !isLinkLocal(ip) || (!hasRoutable && !isVirtual))
    .sort((a, b) => Number(a.isVirtual) - Number(b.isVirtual) || isIP(a.ip) - isIP(b.ip))
}

/** What to give a socket for this host. A link-local address may be on the link of any interface. */
export function withZones(host: string): string[] {
  if (!isLinkLocal(host) || host.includes('%')) return [host]
  const links = everyAddress().filter(({ ip }) => isLinkLocal(ip))
  const own = links.find(({ ip }) => ip === host)
  const zones = new Set((own ? [own] : links).map(({ zone }) => zone))
  return zones.size > 0 ? [...zones].map(zone => `${host}%${zone}`) : [host]
}

/** The real IPv4 interfaces on which a listener on `host` can be reached. */
export function networkCards(host: string): { ip: string; mac: string }[] {
  return ownAddresses()
    .filter(({ ip, mac, isVirtual }) => !isVirtual && isIP(ip) === 4 && mac !== '00:00:00:00:00:00')
    .filter(({ ip }) => isWildcard(host) || ip === host)
    .map(({ ip, mac }) => ({ ip, mac }))
    .slice(0, 16)
}

/** Where other machines can reach a listener on `host`, likeliest first. */
export function reachableAddresses(host: string, port: number): string[] {
  if (!isWildcard(host)) return [toAddress(host, port)]
  const hosts = ownAddresses()
    .map(({ ip }) => ip)
    .filter(ip => host === '::' || isIP(ip) === 4)
  return (hosts.length > 0 ? hosts : ['127.0.0.1']).slice(0, 16).map(found => toAddress(found, port))
}

export const isOnLoopback = (address: string): boolean => isLoopback(splitAddress(address).host)
