import { MAX_PAYLOAD_BYTES, MIB } from '../limits.js'
import { BlobReply, BlobRequest } from '../messages/blob.js'
import { NodeMessage, OwnerMessage } from '../messages/lease.js'
import { LinkMessage } from '../messages/membership.js'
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
export const LEASE_AT_NODE: Protocol<OwnerMessage> = { ...LEASE_AT_OWNER, incoming: OwnerMessage }

export const BLOB_AT_PROVIDER: Protocol<BlobRequest> = {
  id: '/burla/blob/1',
  incoming: BlobRequest,
  maxPayloadBytes: 0,
  maxMessagesPerSecond: 10
}
export const BLOB_AT_FETCHER: Protocol<BlobReply> = {
  id: BLOB_AT_PROVIDER.id,
  incoming: BlobReply,
  maxPayloadBytes: MIB,
  maxMessagesPerSecond: 10_000
}

/** These carry no place in a lease's sequence, and must not wait behind a large payload. */
export function isUrgent(message: NodeMessage | OwnerMessage): boolean {
  return message.type === 'renew' || message.type === 'renewed' || message.type === 'ack'
}
