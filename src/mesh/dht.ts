import { setTimeout as sleep } from 'node:timers/promises'
import type { PrivateKey } from '@libp2p/interface'
import type { QueryEvent } from '@libp2p/kad-dht'
import { CID } from 'multiformats/cid'
import { create as multihash } from 'multiformats/hashes/digest'
import { debugFor } from '../base/debug.js'
import type { LeaseRecord } from '../protocol/messages/lease.js'
import type { Host } from './host/host.js'
import { isNewer, readRecord, recordKey, signRecord } from './host/signed-records.js'
import { LeaseWriter } from './lease-writer.js'

const debug = debugFor('mesh')

const WRITE_MS = 8000
const READ_MS = 1000
const RAW_CODEC = 0x55
const SHA256_CODE = 0x12

function cidOf(hash: string): CID {
  return CID.createV1(RAW_CODEC, multihash(SHA256_CODE, Buffer.from(hash, 'hex')))
}

/** Runs a query until it ends or its time is up. Lookups are best effort: whoever asks can do without the answer. */
async function query(
  purpose: string,
  timeoutMs: number,
  start: (signal: AbortSignal) => AsyncIterable<QueryEvent>,
  onEvent?: (event: QueryEvent) => void
): Promise<void> {
  try {
    for await (const event of start(AbortSignal.timeout(timeoutMs))) {
      if (event.name === 'QUERY_ERROR') debug('DHT: cannot %s at %s: %s', purpose, event.from, event.error)
      onEvent?.(event)
    }
  } catch (error) {
    // What arrived before the failure has been passed on.
    debug('DHT: gave up trying to %s: %s', purpose, error)
  }
}

/**
 * Lease records and blob providers. No shard waits for a record to be written. Some callers do wait for a lookup, such
 * as a node before it fetches a large blob and a queue's new owner, so lookups have little time.
 */
export class Dht {
  readonly #leaseWriter = new LeaseWriter(record => this.#putLease(record))

  constructor(
    private readonly host: Host,
    private readonly privateKey: PrivateKey
  ) {}

  /** A peer is asked only once it has been introduced, which is a little after it connects. */
  async ready(): Promise<void> {
    const { routingTable } = this.host.services.dht as unknown as { routingTable: { size: number } }
    for (let waitedMs = 0; routingTable.size === 0 && waitedMs < READ_MS; waitedMs += 10) await sleep(10)
  }

  /** A newer record of the same lease may be written in its place. It never rejects. */
  writeLease(record: LeaseRecord): Promise<void> {
    return this.#leaseWriter.write(record)
  }

  /** Drops the job's records that wait to be written. */
  dropJob(jobId: string): void {
    this.#leaseWriter.dropJob(jobId)
  }

  stop(): void {
    this.#leaseWriter.dropAll()
  }

  async #putLease(record: LeaseRecord): Promise<void> {
    const key = recordKey(record.jobId, record.node)
    const value = await signRecord(record, this.privateKey)
    await query(`write the lease record of job ${record.jobId}`, WRITE_MS, signal =>
      this.host.services.dht.put(key, value, { signal })
    )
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
      `read the lease record of job ${jobId} on ${node}`,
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
    return query(`provide ${hash}`, WRITE_MS, signal => this.host.services.dht.provide(cidOf(hash), { signal }))
  }

  unprovide(hash: string): Promise<void> {
    return this.host.services.dht.cancelReprovide(cidOf(hash))
  }

  async providers(hash: string): Promise<string[]> {
    const found = new Set<string>()
    await query(
      `find the providers of ${hash}`,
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
