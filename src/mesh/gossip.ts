import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Connection } from '@libp2p/interface'
import type { GenericSchema } from 'valibot'
import { debugFor } from '../base/debug.js'
import { decodeCbor, encodeCbor } from '../protocol/cbor.js'
import { ProtocolError } from '../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../protocol/limits.js'
import { validate } from '../protocol/messages/fields.js'
import type { Host } from './host/host.js'

const debug = debugFor('mesh')

/**
 * Call when one of a peer's connections has ended. If gossipsub's streams were on that one, it drops the peer or goes on
 * writing to a dead stream, and never takes up the other connection by itself.
 */
export async function reopenGossip({ services: { pubsub, ping } }: Host, survivor: Connection): Promise<void> {
  // By then it has seen the end too.
  await nextTurn()
  const peerId = survivor.remotePeer.toString()
  const stream = pubsub.streamsOutbound.get(peerId)
  pubsub.streamsOutbound.delete(peerId)
  ping.offer(survivor, pubsub.multicodecs)
  await stream?.close()
}

/** A gossipsub topic whose messages each name their author, who must be the peer that signed them. */
export class Topic<T> {
  constructor(
    private readonly host: Host,
    private readonly name: string,
    private readonly schema: GenericSchema<unknown, T>,
    private readonly authorOf: (message: T) => string
  ) {}

  subscribe(onMessage: (message: T) => void): void {
    const { pubsub } = this.host.services
    pubsub.addEventListener('message', ({ detail }) => {
      if (detail.topic !== this.name || detail.type !== 'signed') return
      const message = this.#parse(detail.data, detail.from.toString())
      if (message) onMessage(message)
    })
    pubsub.subscribe(this.name)
  }

  /** Resolves to the peers that it went to. All gossip is repeated, so a failure needs no other remedy. */
  async publish(message: T): Promise<Set<string>> {
    const sent = await this.host.services.pubsub
      .publish(this.name, encodeCbor(message))
      .catch(debug.swallow('cannot gossip on %s', this.name))
    return new Set(sent?.recipients.map(String))
  }

  #parse(data: Uint8Array, signer: string): T | undefined {
    try {
      const message = validate(this.schema, decodeCbor(data, MAX_HEADER_DEPTH))
      if (this.authorOf(message) !== signer) throw new ProtocolError('it names another author')
      return message
    } catch (error) {
      debug('dropped gossip on %s from %s: %s', this.name, signer, error)
      return undefined
    }
  }
}
