import type { Socket } from 'node:net'
import { debugFor } from '../../base/debug.js'
import { plainHost } from '../../protocol/addresses.js'
import type { Handshake, Secured } from './handshake.js'
import { isMarkedNonce, NONCE_BYTES } from './old-release.js'
import { readBytes } from './read-bytes.js'

const debug = debugFor('mesh')

export interface DoorLimits {
  /** Handshakes under way. */
  maxPending: number
  handshakeMs: number
}

/** Dozens of members may arrive at once from one address, at a machine that is busy. */
const LIMITS: DoorLimits = { maxPending: 256, handshakeMs: 10_000 }

export interface DoorHooks {
  onMember(secured: Secured): void
  onOldRelease(host: string): void
}

/** All that a stranger can reach. It passes a connection on only once the peer has proved the key and its identity. */
export class Door {
  /** The handshakes under way, oldest first, with the address of each peer. Invariant: size <= maxPending. */
  readonly #pending = new Map<AbortController, string>()

  constructor(
    private readonly meshKey: Uint8Array,
    private readonly handshake: Handshake,
    private readonly hooks: DoorHooks,
    private readonly limits = LIMITS
  ) {}

  async admit(socket: Socket): Promise<void> {
    const host = plainHost(socket.remoteAddress ?? '')
    const attempt = new AbortController()
    const timer = setTimeout(() => attempt.abort(new Error('the handshake took too long')), this.limits.handshakeMs)
    socket.on('error', debug.swallow('the connection from %s failed', host))
    if (this.#pending.size >= this.limits.maxPending) this.#makeRoom()
    this.#pending.set(attempt, host)
    try {
      const opening = await readBytes(socket, NONCE_BYTES, attempt.signal)
      if (isMarkedNonce(this.meshKey, opening)) {
        socket.destroy()
        return this.hooks.onOldRelease(host)
      }
      socket.unshift(opening)
      this.hooks.onMember(await this.handshake.asListener(socket, attempt.signal))
    } catch (error) {
      debug('turned away a connection from %s: %s', host, error)
      socket.destroy()
    } finally {
      clearTimeout(timer)
      this.#pending.delete(attempt)
    }
  }

  close(): void {
    for (const attempt of this.#pending.keys()) attempt.abort(new Error('this node is stopping'))
  }

  /** Ends the oldest handshake of the address that has the most, so that no stranger can keep members out. */
  #makeRoom(): void {
    const counts = new Map<string, number>()
    for (const host of this.#pending.values()) counts.set(host, (counts.get(host) ?? 0) + 1)
    const most = Math.max(...counts.values())
    for (const [attempt, host] of this.#pending) {
      if (counts.get(host) !== most) continue
      this.#pending.delete(attempt)
      return attempt.abort(new Error('too many handshakes are under way'))
    }
  }
}
