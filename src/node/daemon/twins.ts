// A node's side of finding out that it was cloned. spec/mesh.md has the rule.
import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../../base/debug.js'
import { diskOf } from '../../machine/platform/local-disk.js'
import { firstContact } from '../../mesh/contact.js'
import { DIAL_MS } from '../../mesh/dialer.js'
import { Mesh } from '../../mesh/mesh.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { isSenior } from '../../protocol/namesakes.js'
import { newId } from '../../protocol/queues/ids.js'

const debug = debugFor('node')

/** How long a node that is starting waits for the outcome of a roll call. None comes if the other process is dead. */
const ROLL_CALL_MS = 1500

const sortable = (timeMs: number): string => String(Math.floor(timeMs)).padStart(15, '0')
const birthOf = (dir: string): string => sortable(statSync(dir).birthtimeMs)

/** A copied folder is younger than its original. Images of one disk are of one age, and then the longest running is senior. */
export const newSeniority = (dir: string): string => `${birthOf(dir)}-${sortable(Date.now())}-${newId()}`

/** Whether that twin is no clone, but runs from this very folder: the lock on a home does not reach across machines. */
export function runsFrom(dir: string, twin: Presence): boolean {
  return diskOf(dir) === 'network' && twin.seniority?.startsWith(birthOf(dir)) === true
}

/** Finds a senior node that has this one's identity. */
export class TwinWatch {
  readonly #found = Promise.withResolvers<Presence>()
  /** By address. Each may yet end in `#found`, and none rejects. */
  readonly #probes = new Map<string, Promise<void>>()
  #rollCall: Promise<void> | undefined
  readonly #stopped = new AbortController()

  constructor(
    private readonly mesh: Mesh,
    private readonly key: Uint8Array
  ) {
    mesh.on('twin', this.#found.resolve)
    mesh.on('roll-call', () => {
      this.#rollCall = sleep(ROLL_CALL_MS)
    })
    mesh.on('dial-failed', (address, failure) => {
      if (failure !== 'self' || this.#probes.has(address)) return
      const probe = this.#probe(address).catch(debug.swallow('cannot look for a twin at %s', address))
      this.#probes.set(
        address,
        probe.finally(() => this.#probes.delete(address))
      )
    })
  }

  /** Stays pending for a node that is the only one, or the senior. */
  get found(): Promise<Presence> {
    return this.#found.promise
  }

  /** Resolves to the senior twin, or to undefined once `contact` has come and no doubt is open. */
  settled(contact: Promise<unknown>): Promise<Presence | undefined> {
    const cleared = contact.then(() => Promise.all([...this.#probes.values(), this.#rollCall]))
    return Promise.race([this.found, cleared.then(() => undefined)])
  }

  stop(): void {
    this.#stopped.abort()
  }

  /** libp2p makes no connection to its own id, so a client goes to see whether that is this process or another. */
  async #probe(address: string): Promise<void> {
    const client = await Mesh.create({ key: this.key, addresses: [address], mdns: false })
    try {
      await client.start()
      await firstContact(client, false)
      const self = this.mesh.self()!
      const other = client.nodes.get(self.peerId)
      if (!other || other.seniority === self.seniority) return
      if (isSenior(other, self)) return this.#found.resolve(other)
      // Linked to both, the client calls the roll and tells the junior.
      const parted = new Promise(resolve => client.on('unlinked', peerId => peerId === self.peerId && resolve(peerId)))
      client.dialer.seed(self.addresses)
      await Promise.race([parted, sleep(DIAL_MS, undefined, { signal: this.#stopped.signal })])
    } finally {
      await client.stop()
    }
  }
}
