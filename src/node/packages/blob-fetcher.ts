import { setTimeout as sleep } from 'node:timers/promises'
import type { Cache } from '../../machine/home/cache.js'
import { fetchBlob, SHARE_ABOVE_BYTES } from '../../mesh/blobs.js'
import type { Mesh } from '../../mesh/mesh.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { BlobRef } from '../../protocol/messages/lease.js'

export const FETCHES_AT_ONCE = 8
const RETRY_MS = 200
/** Rounds in which nobody had the blob or the transfer broke. Waiting for a busy peer does not count. */
const MAX_FAILED_ROUNDS = 30
const MAX_PROVIDERS_TRIED = 4
const ANNOUNCE_MS = 1000

/** Gets blobs into the cache: from peers that have them, or else from the owner. */
export class BlobFetcher {
  /** Bytes received since the node started. */
  readonly received = { fromOwners: 0, fromPeers: 0 }
  readonly #underWay = new Map<string, Promise<void>>()
  readonly #announced = new Set<string>()

  constructor(
    private readonly mesh: Mesh,
    private readonly cache: Cache
  ) {}

  async ensure(blob: BlobRef, owner: string, signal: AbortSignal): Promise<void> {
    // The job that started a fetch may end before it does; then this one takes over.
    while (this.#underWay.has(blob.hash)) await this.#underWay.get(blob.hash)!.catch(() => {})
    if (this.cache.touch(blob.hash)) return void this.#announce(blob)
    const fetching = this.#fetch(blob, owner, signal).finally(() => this.#underWay.delete(blob.hash))
    this.#underWay.set(blob.hash, fetching)
    return fetching
  }

  async ensureAll(blobs: BlobRef[], owner: string, signal: AbortSignal): Promise<void> {
    const queue = blobs.values()
    const fetchers = Array.from({ length: FETCHES_AT_ONCE }, async () => {
      for (const blob of queue) await this.ensure(blob, owner, signal)
    })
    await Promise.all(fetchers)
  }

  forget(hash: string): void {
    if (this.#announced.delete(hash)) void this.mesh.dht.unprovide(hash)
  }

  async #announce({ hash, bytes }: BlobRef): Promise<void> {
    if (bytes <= SHARE_ABOVE_BYTES || this.#announced.has(hash)) return
    this.#announced.add(hash)
    await Promise.race([this.mesh.dht.provide(hash), sleep(ANNOUNCE_MS, undefined, { ref: false })])
  }

  async #fetch(blob: BlobRef, owner: string, signal: AbortSignal): Promise<void> {
    for (let failedRounds = 0; failedRounds < MAX_FAILED_ROUNDS; await sleep(RETRY_MS, undefined, { signal })) {
      const providers = blob.bytes > SHARE_ABOVE_BYTES ? await this.mesh.dht.providers(blob.hash) : []
      const peers = providers.filter(peer => this.mesh.isLinked(peer)).sort(() => Math.random() - 0.5)
      let busy = false
      for (const peer of [...peers.slice(0, MAX_PROVIDERS_TRIED), owner]) {
        signal.throwIfAborted()
        // The owner may be a laptop on Wi-Fi, so a busy peer is worth the wait.
        if (peer === owner && busy) break
        const outcome = await this.#fetchFrom(peer, blob, peer === owner ? 'fromOwners' : 'fromPeers')
        if (outcome === 'fetched') return
        busy ||= outcome === 'busy'
      }
      if (!busy) failedRounds++
    }
    throw new Error('neither the client nor any peer could send a part of the job')
  }

  async #fetchFrom(peer: string, blob: BlobRef, counter: keyof BlobFetcher['received']): Promise<string> {
    const draft = await this.cache.draftBlob(blob)
    try {
      return await fetchBlob(this.mesh, peer, blob.hash, {
        onPiece: piece => {
          this.received[counter] += piece.length
          return draft.write(piece)
        },
        onEnd: () => draft.commit().then(() => this.#announce(blob))
      })
    } catch (error) {
      if (error instanceof ProtocolError) return 'broken'
      throw error
    } finally {
      await draft.discard()
    }
  }
}
