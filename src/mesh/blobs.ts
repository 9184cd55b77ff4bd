import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { MIB } from '../protocol/limits.js'
import type { BlobReply, BlobRequest, BlobSource } from '../protocol/messages/blob.js'
import type { Channel } from './channel.js'
import type { Mesh } from './mesh.js'
import { BLOBS, type Transfer } from './protocols.js'

const debug = debugFor('mesh')

const STALL_MS = 20_000
/** Below this, sending a blob again costs less than making a node wait for a peer to have it. */
export const SHARE_ABOVE_BYTES = 256 * 1024

export type FetchOutcome = 'fetched' | 'missing' | 'busy' | 'broken'

/** Every peer was asked for a blob or an image, and none sent it. */
export class NotSentError extends Error {
  override name = 'NotSentError'
}

/** Each large blob goes to `maxAtOnce` peers at a time. The others are told to look again, by when more peers have it. */
export function serveBlobs(
  mesh: Mesh,
  find: (hash: string) => BlobSource | undefined | Promise<BlobSource | undefined>,
  maxAtOnce: number,
  { atProvider }: Transfer = BLOBS
): Promise<void> {
  /** By hash: how many peers are getting it. Invariant: no count is 0. */
  const sending = new Map<string, number>()

  async function send(channel: Channel<BlobRequest, BlobReply>, source: BlobSource): Promise<void> {
    let stall: NodeJS.Timeout | undefined
    const preparing = setInterval(() => channel.send({ type: 'wait' }), STALL_MS / 4)
    try {
      for await (const chunk of source.read()) {
        clearInterval(preparing)
        stall ??= setTimeout(() => {
          debug('sending a blob to %s has stalled', channel.peerId)
          channel.abort()
        }, STALL_MS)
        for (let at = 0; at < chunk.length && channel.isOpen; at += MIB) {
          const payload = chunk.subarray(at, at + MIB)
          channel.send({ type: 'piece', payload })
          await channel.drained()
          stall.refresh()
        }
        if (!channel.isOpen) return
      }
      channel.send({ type: 'end' })
    } finally {
      clearInterval(preparing)
      clearTimeout(stall)
    }
  }

  async function answer(channel: Channel<BlobRequest, BlobReply>, hash: string): Promise<void> {
    const source = await find(hash)
    if (!source || !channel.isOpen) return channel.send({ type: 'missing' })
    const others = sending.get(hash) ?? 0
    if (source.bytes > SHARE_ABOVE_BYTES && others >= maxAtOnce) return channel.send({ type: 'busy' })
    sending.set(hash, others + 1)
    // The fetcher closes once it has stored the blob and announced it, so the next one can get it from there.
    void channel.finished.then(() => {
      const left = present(sending.get(hash), 'a blob that is being sent is counted') - 1
      if (left > 0) sending.set(hash, left)
      else sending.delete(hash)
    })
    await send(channel, source)
  }

  return mesh.handle<BlobRequest, BlobReply>(atProvider, channel => {
    let wasAsked = false
    channel.listen({
      onMessage: ({ hash }) => {
        if (wasAsked) return
        wasAsked = true
        answer(channel, hash).catch((error: unknown) => {
          debug('cannot send %s to %s: %s', hash, channel.peerId, error)
          channel.abort()
        })
      }
    })
  })
}

/** `onPiece` may return a promise to slow the sender. The stream stays open until `onEnd` has finished. */
export function fetchBlob(
  mesh: Mesh,
  peerId: string,
  hash: string,
  sink: { onPiece(piece: Uint8Array): Promise<void>; onEnd(): Promise<void> },
  { atFetcher }: Transfer = BLOBS
): Promise<FetchOutcome> {
  const channel = mesh.open<BlobReply, BlobRequest>(peerId, atFetcher)
  const outcome = Promise.withResolvers<FetchOutcome>()
  const stall = setTimeout(() => {
    debug('fetching %s from %s has stalled', hash, peerId)
    outcome.resolve('broken')
  }, STALL_MS)
  let writing = Promise.resolve()
  channel.send({ type: 'get', hash })
  channel.listen({
    onMessage: message => {
      stall.refresh()
      if (message.type === 'piece') writing = writing.then(() => sink.onPiece(message.payload))
      else if (message.type === 'end') outcome.resolve(writing.then(() => sink.onEnd()).then(() => 'fetched'))
      else if (message.type !== 'wait') outcome.resolve(message.type)
      writing.catch(outcome.reject)
    },
    onBytes: () => stall.refresh(),
    ready: () => writing,
    onClose: () => outcome.resolve(writing.then(() => 'broken'))
  })
  return outcome.promise.finally(() => {
    clearTimeout(stall)
    channel.abort()
  })
}
