import { MIB } from '../protocol/limits.js'
import type { BlobReply, BlobRequest, BlobSource } from '../protocol/messages/blob.js'
import type { Channel } from './channel.js'
import type { Mesh } from './mesh.js'
import { BLOBS, type Transfer } from './protocols.js'

const STALL_MS = 20_000
/** Below this, sending a blob again costs less than making a node wait for a peer to have it. */
export const SHARE_ABOVE_BYTES = 256 * 1024

/** Each large blob goes to `maxAtOnce` peers at a time. The others are told to look again, by when more peers have it. */
export function serveBlobs(
  mesh: Mesh,
  find: (hash: string) => BlobSource | undefined | Promise<BlobSource | undefined>,
  maxAtOnce: number,
  { atProvider }: Transfer = BLOBS
): Promise<void> {
  const sending = new Map<string, number>()

  async function send(channel: Channel<BlobRequest, BlobReply>, source: BlobSource): Promise<void> {
    let stall: NodeJS.Timeout | undefined
    const preparing = setInterval(() => channel.send({ type: 'wait' }), STALL_MS / 4)
    try {
      for await (const chunk of source.read()) {
        clearInterval(preparing)
        stall ??= setTimeout(() => channel.abort(), STALL_MS)
        for (let at = 0; at < chunk.length && channel.isOpen; at += MIB) {
          const payload = chunk.subarray(at, at + MIB)
          channel.send({ type: 'piece', payload })
          await channel.drained()
          stall.refresh()
        }
        if (!channel.isOpen) return
      }
      channel.send({ type: 'end' })
    } catch {
      channel.abort()
    } finally {
      clearInterval(preparing)
      clearTimeout(stall)
    }
  }

  return mesh.handle<BlobRequest, BlobReply>(atProvider, channel => {
    let asked: string | undefined
    let counted = false
    const answer = async (hash: string): Promise<void> => {
      const source = await find(hash)
      if (!source || !channel.isOpen) return channel.send({ type: 'missing' })
      if (source.bytes > SHARE_ABOVE_BYTES && (sending.get(hash) ?? 0) >= maxAtOnce)
        return channel.send({ type: 'busy' })
      counted = true
      sending.set(hash, (sending.get(hash) ?? 0) + 1)
      await send(channel, source)
    }
    channel.listen({ onMessage: ({ hash }) => asked ?? void answer((asked = hash)).catch(() => channel.abort()) })
    // The fetcher closes once it has stored the blob and announced it, so the next one can get it from there.
    void channel.finished.then(() => {
      if (!counted) return
      const left = sending.get(asked!)! - 1
      if (left > 0) sending.set(asked!, left)
      else sending.delete(asked!)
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
): Promise<'fetched' | 'missing' | 'busy' | 'broken'> {
  const channel = mesh.open<BlobReply, BlobRequest>(peerId, atFetcher)
  const outcome = Promise.withResolvers<'fetched' | 'missing' | 'busy' | 'broken'>()
  const stall = setTimeout(() => outcome.resolve('broken'), STALL_MS)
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
