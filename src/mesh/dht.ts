import { setTimeout as sleep } from 'node:timers/promises'
import type { PrivateKey } from '@libp2p/interface'
import type { QueryEvent } from '@libp2p/kad-dht'
import { CID } from 'multiformats/cid'
import { create as multihash } from 'multiformats/hashes/digest'
import type { LeaseRecord } from '../protocol/messages/lease.js'
import type { Host } from './host/host.js'
import { isNewer, readRecord, recordKey, signRecord } from './host/signed-records.js'

const WRITE_MS = 8000
const READ_MS = 1000
const MAX_WRITES_AT_ONCE = 16
const RAW_CODEC = 0x55
const SHA256_CODE = 0x12

function cidOf(hash: string): CID {
  return CID.createV1(RAW_CODEC, multihash(SHA256_CODE, Buffer.from(hash, 'hex')))
}

/** Runs a query until it ends or its time is up. Lookups are best effort: whoever asks can do without the answer. */
async function query(
  timeoutMs: number,
  start: (signal: AbortSignal) => AsyncIterable<QueryEvent>,
  onEvent?: (event: QueryEvent) => void
): Promise<void> {
  try {
    for await (const event of start(AbortSignal.timeout(timeoutMs))) onEvent?.(event)
  } catch {
    // What arrived before the failure has been passed on.
  }
}

/** Lease records and blob providers. No call ever waits for these. */
export class Dht {
  #writing = 0

  constructor(
    private readonly host: Host,
    private readonly privateKey: PrivateKey
  ) {}

  /** A peer is asked only once it has been identified and pinged, which is a little after it connects. */
  async ready(): Promise<void> {
    const { routingTable } = this.host.services.dht as unknown as { routingTable: { size: number } }
    for (let waitedMs = 0; routingTable.size === 0 && waitedMs < READ_MS; waitedMs += 10) await sleep(10)
  }

  async writeLease(record: LeaseRecord): Promise<void> {
    if (this.#writing >= MAX_WRITES_AT_ONCE) return
    this.#writing++
    const value = await signRecord(record, this.privateKey)
    await query(WRITE_MS, signal => this.host.services.dht.put(recordKey(record.jobId, record.node), value, { signal }))
    this.#writing--
  }

  /** Resolves to the newest record. `onRecord` gets each as it comes, since one slow peer delays the end. */
  async readLease(
    jobId: string,
    node: string,
    onRecord?: (record: LeaseRecord) => void
  ): Promise<LeaseRecord | undefined> {
    const key = recordKey(jobId, node)
    let newest: LeaseRecord | undefined
    await query(
      READ_MS,
      signal => this.host.services.dht.get(key, { signal }),
      event => {
        // kad-dht has validated the record against the key inside it, which need not be the key that we asked for.
        const fromPeer =
          event.name === 'PEER_RESPONSE' && event.record && key.equals(event.record.key)
            ? event.record.value
            : undefined
        const value = event.name === 'VALUE' && event.from.equals(this.host.peerId) ? event.value : fromPeer
        const record = value && readRecord(value)
        if (!record || (newest && !isNewer(record, newest))) return
        newest = record
        onRecord?.(record)
      }
    )
    return newest
  }

  provide(hash: string): Promise<void> {
    return query(WRITE_MS, signal => this.host.services.dht.provide(cidOf(hash), { signal }))
  }

  unprovide(hash: string): Promise<void> {
    return this.host.services.dht.cancelReprovide(cidOf(hash))
  }

  async providers(hash: string): Promise<string[]> {
    const found = new Set<string>()
    await query(
      READ_MS / 2,
      signal => this.host.services.dht.findProviders(cidOf(hash), { signal }),
      event => {
        if (event.name === 'PROVIDER') for (const provider of event.providers) found.add(provider.id.toString())
      }
    )
    found.delete(this.host.peerId.toString())
    return [...found]
  }
}
