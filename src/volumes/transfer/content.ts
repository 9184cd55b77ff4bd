// The chunks of volumes' files, on their way between two peers.
import { closeSync } from 'node:fs'
import { yieldIfBusy } from '../../base/async.js'
import { awakeMs } from '../../base/clock.js'
import type { Channel } from '../../mesh/channel.js'
import type { Mesh } from '../../mesh/mesh.js'
import { CONTENT_AT_FETCHER, CONTENT_AT_PROVIDER } from '../../mesh/protocols.js'
import { KIB } from '../../protocol/limits.js'
import type { ContentPart, ContentReply, ContentRequest } from '../../protocol/messages/volume.js'
import { chunkCount, readChunk, type Source } from '../files/chunks.js'

const STALL_MS = 10_000
/** Small files go out together. */
const GATHER_BYTES = 256 * KIB

export interface Provider {
  find(hash: string): Source | undefined | Promise<Source | undefined>
  onSent?(hash: string, bytes: number): void
}

async function send(
  channel: Channel<ContentRequest, ContentReply>,
  parts: ContentPart[],
  provider: Provider
): Promise<void> {
  let gathered = 0
  for (const [hash, from, count] of parts) {
    let [source, descriptor]: [Source?, number?] = []
    try {
      source = await provider.find(hash)
      if (source && count === 0) channel.send({ type: 'bytes', payload: source.list() })
      else if (source && from + count <= chunkCount(source.bytes)) descriptor = source.open()
      else channel.send({ type: 'missing' })
    } catch {
      channel.send({ type: 'missing' })
    }
    if (descriptor === undefined) continue
    try {
      for (let index = from; index < from + count && channel.isOpen; index++) {
        const payload = await readChunk(descriptor, source!.bytes, index)
        // The next chunk is read while this one is on its way.
        if ((gathered += payload.length) >= GATHER_BYTES) gathered = await channel.drained().then(() => 0)
        channel.send({ type: 'bytes', payload })
        provider.onSent?.(hash, payload.length)
      }
    } finally {
      closeSync(descriptor)
    }
    await yieldIfBusy()
    if (!channel.isOpen) return
  }
  channel.send({ type: 'end' })
}

export function serveContent(mesh: Mesh, provider: Provider): Promise<void> {
  return mesh.handle<ContentRequest, ContentReply>(CONTENT_AT_PROVIDER, channel => {
    let sending: Promise<void> | undefined
    channel.listen({
      onMessage: ({ parts }) => void (sending ??= send(channel, parts, provider).catch(() => channel.abort()))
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
  let [heardAtMs, unwritten] = [awakeMs(), 0]
  const stall = setInterval(
    () => unwritten === 0 && awakeMs() - heardAtMs > STALL_MS && ended.resolve(false),
    STALL_MS / 10
  )
  let writing = Promise.resolve(true)
  let before = writing
  channel.send({ type: 'get', parts })
  channel.listen({
    onMessage: reply => {
      if (reply.type === 'end') return ended.resolve(true)
      unwritten++
      before = writing
      writing = writing.then(async goOn => {
        goOn &&= await onReply(reply.type === 'bytes' ? (reply.payload ?? new Uint8Array(0)) : undefined)
        ;[heardAtMs, unwritten] = [awakeMs(), unwritten - 1]
        if (!goOn) ended.resolve(true)
        return goOn
      })
      writing.catch(() => ended.resolve(false))
    },
    onBytes: () => (heardAtMs = awakeMs()),
    // One chunk is written while the next arrives.
    ready: () => (unwritten > 1 ? before.then(() => {}) : undefined),
    onClose: () => ended.resolve(false)
  })
  const isWhole = await ended.promise
  clearInterval(stall)
  channel.abort()
  await writing
  return isWhole
}
