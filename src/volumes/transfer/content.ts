// The chunks of volumes' files, on their way between two peers.
import { closeSync } from 'node:fs'
import { yieldIfBusy } from '../../base/async.js'
import { awakeMs } from '../../base/clock.js'
import { debugFor } from '../../base/debug.js'
import type { Channel } from '../../mesh/channel.js'
import type { Mesh } from '../../mesh/mesh.js'
import { CONTENT_AT_FETCHER, CONTENT_AT_PROVIDER } from '../../mesh/protocols.js'
import { KIB } from '../../protocol/limits.js'
import type { ContentPart, ContentReply, ContentRequest } from '../../protocol/messages/volume.js'
import { chunkCount, heldChunk, type HeldSource, readChunk, type Source } from '../files/chunks.js'

const debug = debugFor('volume')

const STALL_MS = 10_000
/** Small files go out together. */
const GATHER_BYTES = 256 * KIB

export interface Provider {
  find(hash: string): Source | HeldSource | undefined | Promise<Source | HeldSource | undefined>
  onSent?(hash: string, bytes: number): void
}

interface Opened {
  read(index: number): Uint8Array | Promise<Uint8Array>
  close?(): void
}

function open(source: Source | HeldSource): Opened {
  if ('held' in source) return { read: index => heldChunk(source.held, index) }
  const descriptor = source.open()
  return { read: index => readChunk(descriptor, source.bytes, index), close: () => closeSync(descriptor) }
}

async function send(
  channel: Channel<ContentRequest, ContentReply>,
  parts: ContentPart[],
  provider: Provider
): Promise<void> {
  /** Sent since the channel last drained. */
  let gatheredBytes = 0
  for (const [hash, from, count] of parts) {
    let opened: Opened | undefined
    try {
      const source = await provider.find(hash)
      if (!source) channel.send({ type: 'missing' })
      else if (count === 0) channel.send({ type: 'bytes', payload: source.list() })
      else if (from + count > chunkCount(source.bytes)) channel.send({ type: 'missing' })
      else opened = open(source)
    } catch (error) {
      debug('cannot open the content %s for %s: %s', hash, channel.peerId, error)
      channel.send({ type: 'missing' })
    }
    if (!opened) continue
    try {
      for (let index = from; index < from + count && channel.isOpen; index++) {
        const payload = await opened.read(index)
        gatheredBytes += payload.length
        // Waiting only after the read lets it overlap with sending the chunk before.
        if (gatheredBytes >= GATHER_BYTES) {
          await channel.drained()
          gatheredBytes = 0
        }
        channel.send({ type: 'bytes', payload })
        provider.onSent?.(hash, payload.length)
      }
    } finally {
      opened.close?.()
    }
    await yieldIfBusy()
    if (!channel.isOpen) return
  }
  channel.send({ type: 'end' })
}

export function serveContent(mesh: Mesh, provider: Provider): Promise<void> {
  return mesh.handle<ContentRequest, ContentReply>(CONTENT_AT_PROVIDER, channel => {
    let isAsked = false
    channel.listen({
      onMessage: ({ parts }) => {
        // A stream has one request.
        if (isAsked) return
        isAsked = true
        send(channel, parts, provider).catch((error: unknown) => {
          debug('cannot send content to %s: %s', channel.peerId, error)
          channel.abort()
        })
      }
    })
  })
}

/**
 * `onReply` gets each chunk or list in turn, or undefined for a part that the peer lacks, and returns whether to go on.
 * Resolves to false if the stream broke or stalled.
 */
export async function fetchContent(
  mesh: Mesh,
  peerId: string,
  parts: ContentPart[],
  onReply: (payload: Uint8Array | undefined) => Promise<boolean>
): Promise<boolean> {
  const channel = mesh.open<ContentReply, ContentRequest>(peerId, CONTENT_AT_FETCHER)
  const ended = Promise.withResolvers<boolean>()
  let heardAtMs = awakeMs()
  /** Replies that `onReply` has not finished with. While there are any, it is not the peer that is slow. */
  let unwritten = 0
  /** The handling of the latest reply, which resolves to whether to go on. Each begins when the one before has ended. */
  let writing = Promise.resolve(true)
  /** The handling of the reply before that. */
  let writingBefore = writing
  const stall = setInterval(() => {
    const isStalled = unwritten === 0 && awakeMs() - heardAtMs > STALL_MS
    if (!isStalled) return
    debug('%s has sent no content for %d s', peerId, STALL_MS / 1000)
    ended.resolve(false)
  }, STALL_MS / 10)
  // The error itself is thrown by the last `await` below.
  const endOnError = (): void => ended.resolve(false)
  channel.send({ type: 'get', parts })
  channel.listen({
    onMessage: reply => {
      if (reply.type === 'end') return ended.resolve(true)
      const payload = reply.type === 'bytes' ? (reply.payload ?? new Uint8Array(0)) : undefined
      unwritten++
      writingBefore = writing
      writing = writing.then(async isWanted => {
        const goOn = isWanted && (await onReply(payload))
        heardAtMs = awakeMs()
        unwritten--
        if (!goOn) ended.resolve(true)
        return goOn
      })
      writing.catch(endOnError)
    },
    onBytes: () => {
      heardAtMs = awakeMs()
    },
    // One chunk is written while the next arrives.
    ready: () => (unwritten > 1 ? writingBefore.then(() => {}) : undefined),
    onClose: () => ended.resolve(false)
  })
  const isWhole = await ended.promise
  clearInterval(stall)
  channel.abort()
  await writing
  return isWhole
}
