// For `doctor`. Only Linux is asked.
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { readOrEmpty } from './system.js'

const PCI_DEVICES = '/sys/bus/pci/devices'
/** 224.0.0.251, in the byte order of /proc/net/route. */
const MDNS_GROUP = 0xfb0000e0

/** Or a route for multicast alone, which does as well. Undefined where that is not known. */
export function hasDefaultRoute(): boolean | undefined {
  const [header, ...routes] = readOrEmpty('/proc/net/route').trim().split('\n')
  const leadsThere = (fields: string[]): boolean =>
    (MDNS_GROUP & parseInt(fields[7]!, 16)) >>> 0 === parseInt(fields[1]!, 16)
  return header ? routes.some(route => leadsThere(route.split(/\s+/))) : undefined
}

export function hasNvidiaCard(): boolean {
  const read = (device: string, name: string): string => readOrEmpty(join(PCI_DEVICES, device, name))
  return (existsSync(PCI_DEVICES) ? readdirSync(PCI_DEVICES) : []).some(
    device => read(device, 'vendor').startsWith('0x10de') && read(device, 'class').startsWith('0x03')
  )
}
