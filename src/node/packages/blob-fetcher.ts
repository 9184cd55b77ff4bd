import { setTimeout as sleep } from 'node:timers/promises'
import { forEachLimit } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { retry } from '../../base/retry.js'
import type { Cache } from '../../machine/home/cache.js'
import { fetchBlob, type FetchOutcome, NotSentError, SHARE_ABOVE_BYTES } from '../../mesh/blobs.js'
import type { Mesh } from '../../mesh/mesh.js'
import { ProtocolError } from '../../protocol/errors.js'
import type { BlobRef } from '../../protocol/messages/lease.js'

const debug = debugFor('node')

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
    for (let other = this.#underWay.get(blob.hash); other; other = this.#underWay.get(blob.hash))
      await other.catch(debug.swallow("another job's fetch of %s failed", blob.hash))
    if (this.cache.touch(blob.hash)) {
      void this.#announce(blob)
      return
    }
    const fetching = this.#fetch(blob, owner, signal).finally(() => this.#underWay.delete(blob.hash))
    this.#underWay.set(blob.hash, fetching)
    return fetching
  }

  ensureAll(blobs: BlobRef[], owner: string, signal: AbortSignal): Promise<void> {
    return forEachLimit(blobs, FETCHES_AT_ONCE, blob => this.ensure(blob, owner, signal))
  }

  forget(hash: string): void {
    if (this.#announced.delete(hash))
      this.mesh.dht.unprovide(hash).catch(debug.swallow('cannot stop providing %s', hash))
  }

  async #announce({ hash, bytes }: BlobRef): Promise<void> {
    if (bytes <= SHARE_ABOVE_BYTES || this.#announced.has(hash)) return
    this.#announced.add(hash)
    await Promise.race([this.mesh.dht.provide(hash), sleep(ANNOUNCE_MS, undefined, { ref: false })])
  }

  #fetch(blob: BlobRef, owner: string, signal: AbortSignal): Promise<void> {
    let failedRounds = 0
    const round = async (): Promise<void> => {
      const outcome = await this.#askAround(blob, owner, signal)
      if (outcome === 'fetched') return
      if (outcome !== 'busy') failedRounds++
      throw new NotSentError('neither the client nor any peer could send a part of the job')
    }
    return retry(round, {
      everyMs: RETRY_MS,
      signal,
      when: error => error instanceof NotSentError && failedRounds < MAX_FAILED_ROUNDS,
      log: debug.swallow('will ask again for the blob %s', blob.hash)
    })
  }

  /** Asks some of the peers that have the blob, and then the owner. */
  async #askAround(blob: BlobRef, owner: string, signal: AbortSignal): Promise<'fetched' | 'busy' | 'failed'> {
    const providers = blob.bytes > SHARE_ABOVE_BYTES ? await this.mesh.dht.providers(blob.hash) : []
    const peers = providers.filter(peer => this.mesh.isLinked(peer)).sort(() => Math.random() - 0.5)
    let busy = false
    for (const peer of [...peers.slice(0, MAX_PROVIDERS_TRIED), owner]) {
      signal.throwIfAborted()
      // The owner may be a laptop on Wi-Fi, so a busy peer is worth the wait.
      if (peer === owner && busy) break
      const outcome = await this.#fetchFrom(peer, blob, peer === owner ? 'fromOwners' : 'fromPeers')
      if (outcome === 'fetched') return outcome
      debug('%s did not send the blob %s: %s', peer, blob.hash, outcome)
      busy ||= outcome === 'busy'
    }
    return busy ? 'busy' : 'failed'
  }

  async #fetchFrom(peer: string, blob: BlobRef, counter: keyof BlobFetcher['received']): Promise<FetchOutcome> {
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
      if (!(error instanceof ProtocolError)) throw error
      debug('%s sent other bytes than the blob %s: %s', peer, blob.hash, error)
      return 'broken'
    } finally {
      await draft.discard()
    }
  }
}
