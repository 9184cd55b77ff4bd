import { Libp2pRecord } from '@libp2p/record'
import { MemoryDatastore } from 'datastore-core/memory'
import { Key } from 'interface-datastore'
import { awakeMs } from '../../base/clock.js'
import { debugFor } from '../../base/debug.js'
import { KIB, TIMING } from '../../protocol/limits.js'
import type { LeaseRecord } from '../../protocol/messages/lease.js'
import { isNewer, readRecord, recordKey } from './signed-records.js'

const debug = debugFor('mesh')

export const DHT_PREFIX = '/dht'
const MAX_LEASE_RECORDS = 4096
const MAX_PROVIDER_RECORDS = 16_384
const MAX_RECORD_BYTES = 96 * KIB
const MAX_ENDED_JOBS = 256
const RECORD_TTL_MS = 2 * TIMING.silentOwnerGraceMs

function dropOldest<T>(entries: Map<T, unknown> | Set<T>, limit: number, drop: (key: T) => void): void {
  for (const key of entries.keys()) {
    if (entries.size <= limit) return
    drop(key)
  }
}

/**
 * libp2p's datastore, with the rules that kad-dht leaves out: a put never replaces a newer lease record, nothing
 * but lease and provider records gets in, and both are bounded.
 */
export class RecordStore extends MemoryDatastore {
  /** In order of last write. */
  readonly #leases = new Map<string, { record: LeaseRecord; atMs: number }>()
  readonly #providers = new Set<string>()
  readonly #endedJobs = new Set<string>()

  get recordCount(): number {
    this.#expire()
    return this.#leases.size + this.#providers.size
  }

  override put(key: Key, value: Uint8Array): Key | Promise<Key> {
    const name = key.toString()
    if (name.startsWith(`${DHT_PREFIX}/record`) && !this.#admitLease(name, value)) return key
    if (name.startsWith(`${DHT_PREFIX}/provider`)) {
      this.#providers.delete(name)
      this.#providers.add(name)
      dropOldest(this.#providers, MAX_PROVIDER_RECORDS, oldest => this.#drop(oldest))
    }
    return super.put(key, value)
  }

  override delete(key: Key): void | Promise<void> {
    this.#leases.delete(key.toString())
    this.#providers.delete(key.toString())
    return super.delete(key)
  }

  dropJob(jobId: string): void {
    this.#endedJobs.add(jobId)
    dropOldest(this.#endedJobs, MAX_ENDED_JOBS, oldest => this.#endedJobs.delete(oldest))
    for (const [name, { record }] of this.#leases) if (record.jobId === jobId) this.#drop(name)
  }

  #admitLease(name: string, value: Uint8Array): boolean {
    this.#expire()
    const record = value.length <= MAX_RECORD_BYTES ? this.#parse(value) : undefined
    const held = this.#leases.get(name)
    if (!record || this.#endedJobs.has(record.jobId) || (held && !isNewer(record, held.record))) return false
    this.#leases.delete(name)
    this.#leases.set(name, { record, atMs: awakeMs() })
    dropOldest(this.#leases, MAX_LEASE_RECORDS, oldest => this.#drop(oldest))
    return true
  }

  /** kad-dht has run our validator only if the key is in our namespace. */
  #parse(value: Uint8Array): LeaseRecord | undefined {
    try {
      const wrapped = Libp2pRecord.deserialize(value)
      const record = readRecord(wrapped.value)
      return recordKey(record.jobId, record.node).equals(wrapped.key) ? record : undefined
    } catch (error) {
      debug('refused a DHT record that is no lease record: %s', error)
      return undefined
    }
  }

  #expire(): void {
    for (const [name, { atMs }] of this.#leases) {
      if (awakeMs() - atMs < RECORD_TTL_MS) return
      this.#drop(name)
    }
  }

  #drop(name: string): void {
    void this.delete(new Key(name))
  }
}
