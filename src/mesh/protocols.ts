import { MAX_PAYLOAD_BYTES, MIB } from '../protocol/limits.js'
import { BlobReply, BlobRequest, ImageAnswer, ImageQuestion } from '../protocol/messages/blob.js'
import { NodeMessage, OwnerMessage } from '../protocol/messages/lease.js'
import { LinkMessage } from '../protocol/messages/membership.js'
import { ContentReply, ContentRequest } from '../protocol/messages/volume.js'
import type { Protocol } from './channel.js'

/** Never changes, so that peers of any two releases can learn each other's version. */
export const LINK: Protocol<LinkMessage> = {
  id: '/burla/link/1',
  incoming: LinkMessage,
  maxPayloadBytes: 0,
  maxMessagesPerSecond: 2000
}

export const LEASE_AT_OWNER: Protocol<NodeMessage> = {
  id: '/burla/lease/1',
  incoming: NodeMessage,
  maxPayloadBytes: MAX_PAYLOAD_BYTES,
  maxMessagesPerSecond: 100_000
}
export const LEASE_AT_NODE: Protocol<OwnerMessage> = { ...LEASE_AT_OWNER, incoming: OwnerMessage, isAssumed: true }

export interface Transfer {
  atProvider: Protocol<BlobRequest>
  atFetcher: Protocol<BlobReply>
}

function transfer(id: string): Transfer {
  return {
    atProvider: { id, incoming: BlobRequest, maxPayloadBytes: 0, maxMessagesPerSecond: 10 },
    atFetcher: { id, incoming: BlobReply, maxPayloadBytes: MIB, maxMessagesPerSecond: 100_000 }
  }
}

export const BLOBS = transfer('/burla/blob/1')
/** The hash is an image's id, and the bytes are what `docker save` gives for it. */
export const IMAGES = transfer('/burla/image/1')

export const LOOKUP_AT_NODE: Protocol<ImageQuestion> = {
  id: '/burla/find-image/1',
  incoming: ImageQuestion,
  maxPayloadBytes: 0,
  maxMessagesPerSecond: 10
}
export const LOOKUP_AT_ASKER: Protocol<ImageAnswer> = { ...LOOKUP_AT_NODE, incoming: ImageAnswer }

export const CONTENT_AT_PROVIDER: Protocol<ContentRequest> = {
  id: '/burla/content/1',
  incoming: ContentRequest,
  maxPayloadBytes: 0,
  maxMessagesPerSecond: 10
}
export const CONTENT_AT_FETCHER: Protocol<ContentReply> = {
  ...CONTENT_AT_PROVIDER,
  incoming: ContentReply,
  maxPayloadBytes: MAX_PAYLOAD_BYTES,
  maxMessagesPerSecond: 100_000
}

/** These carry no place in a lease's sequence, and must not wait behind a large payload. */
export function isUrgent(message: NodeMessage | OwnerMessage): boolean {
  return message.type === 'renew' || message.type === 'renewed' || message.type === 'ack'
}
