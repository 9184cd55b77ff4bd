import { createSocket } from 'node:dgram'
import { networkInterfaces } from 'node:os'
import { join } from 'node:path'
import * as v from 'valibot'
import { debugFor } from '../base/debug.js'
import { StoredFile } from '../machine/home/stored-file.js'
import { MAX_MEMBERS } from '../protocol/limits.js'
import { list } from '../protocol/messages/fields.js'
import { type Needs, Presence } from '../protocol/messages/membership.js'
import { suits } from '../protocol/needs.js'
import { meshIdOf } from '../protocol/token.js'
import type { Mesh } from './mesh.js'

const debug = debugFor('mesh')

const WAKE_PORT = 9
/** About as long as a machine takes to boot. */
const WAKE_EVERY_MS = 30_000
/** Each write waits for the disk, so in a larger mesh those who come together are written together. */
const SAVED_AT_ONCE = 6
const SAVE_AFTER_MS = 2000

const KnownMachine = v.object({
  ...v.pick(Presence, ['peerId', 'name', 'cards', 'cpus', 'ramGb', 'gpus', 'pythons', 'borrowsPython']).entries,
  runtimes: v.optional(Presence.entries.runtimes, () => [])
})
type KnownMachine = v.InferOutput<typeof KnownMachine>

const toNumber = (ip: string): number => Buffer.from(ip.split('.').map(Number)).readUInt32BE()

/** A sleeping machine answers no ARP, so only a broadcast on its own subnet reaches it. */
function broadcastAddressFor(ip: string): string | undefined {
  const shared = Object.values(networkInterfaces())
    .flatMap(entries => entries ?? [])
    .find(
      ({ family, internal, address, netmask }) =>
        family === 'IPv4' && !internal && ((toNumber(address) ^ toNumber(ip)) & toNumber(netmask)) === 0
    )
  return (
    shared &&
    ip
      .split('.')
      .map((part, at) => Number(part) | (255 ^ Number(shared.netmask.split('.')[at])))
      .join('.')
  )
}

function sendMagicPacket(mac: string, broadcast: string): void {
  const socket = createSocket('udp4')
  const finish = (error: Error | null): void => {
    if (error) debug('cannot send Wake-on-LAN for %s to %s: %s', mac, broadcast, error)
    socket.close()
  }
  socket.on('error', finish)
  const packet = Buffer.from('ff'.repeat(6) + mac.replace(/[^0-9a-f]/gi, '').repeat(16), 'hex')
  socket.bind(() => {
    socket.setBroadcast(true)
    socket.send(packet, WAKE_PORT, broadcast, finish)
  })
}

/** Remembers the machines that this peer has met, and sends Wake-on-LAN to those that are away. */
export class Waker {
  readonly #file: StoredFile<{ mesh: string; machines: KnownMachine[] }>
  readonly #meshId: string
  readonly #wokenAtMs = new Map<string, number>()
  /** Each machine as JSON, by peer id, to tell what is new. Undefined until the first is met. */
  #asStored: Map<string, string> | undefined
  /** By peer id. Invariant: `#saving` is set while this has any. */
  readonly #unsaved = new Map<string, KnownMachine>()
  #saving: NodeJS.Timeout | undefined

  constructor(
    private readonly mesh: Mesh,
    home: string,
    key: Uint8Array
  ) {
    this.#file = new StoredFile(
      join(home, 'wake.json'),
      1,
      v.object({ mesh: v.string(), machines: list(KnownMachine, MAX_MEMBERS) }),
      'Delete it.'
    )
    this.#meshId = meshIdOf(key)
    mesh.on(
      'linked',
      (_peerId, { self }) => self && self.cards.length > 0 && this.#remember(v.parse(KnownMachine, self))
    )
  }

  /** Returns the names of the machines that a packet went to. */
  wake(needs: Needs): string[] {
    const isDue = ({ peerId }: KnownMachine): boolean =>
      performance.now() - (this.#wokenAtMs.get(peerId) ?? -Infinity) >= WAKE_EVERY_MS
    const isAway = ({ peerId }: KnownMachine): boolean => peerId !== this.mesh.peerId && !this.mesh.nodes.has(peerId)
    const wanted = this.#known().filter(machine => isAway(machine) && isDue(machine) && suits(needs, machine))
    return wanted.flatMap(({ peerId, name, cards }) => {
      this.#wokenAtMs.set(peerId, performance.now())
      const reachable = cards.flatMap(({ ip, mac }) => {
        const broadcast = broadcastAddressFor(ip)
        return broadcast ? [{ mac, broadcast }] : []
      })
      for (const { mac, broadcast } of reachable) sendMagicPacket(mac, broadcast)
      return reachable.length > 0 ? [name] : []
    })
  }

  /** Other processes write the file too, so it is read each time. The newest come first. */
  #known(): KnownMachine[] {
    const stored = this.#file.readIfIntact()
    const machines = stored?.mesh === this.#meshId ? stored.machines : []
    return [...this.#unsaved.values(), ...machines.filter(({ peerId }) => !this.#unsaved.has(peerId))]
  }

  #remember(machine: KnownMachine): void {
    this.#asStored ??= new Map(this.#known().map(known => [known.peerId, JSON.stringify(known)]))
    const text = JSON.stringify(machine)
    if (this.#asStored.get(machine.peerId) === text) return
    this.#asStored.set(machine.peerId, text)
    this.#unsaved.set(machine.peerId, machine)
    const isAmongFew = this.mesh.nodes.size === 1 || this.mesh.reported.size <= SAVED_AT_ONCE
    if (isAmongFew) this.#save()
    else this.#saving ??= setTimeout(() => this.#save(), SAVE_AFTER_MS).unref()
  }

  #save(): void {
    clearTimeout(this.#saving)
    this.#saving = undefined
    this.#file.writeIfPossible({ mesh: this.#meshId, machines: this.#known().slice(0, MAX_MEMBERS) })
    this.#unsaved.clear()
  }
}
