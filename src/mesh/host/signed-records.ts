import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import { decodeCbor, encodeCbor } from '../../protocol/cbor.js'
import { ProtocolError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import { LeaseRecord } from '../../protocol/messages/lease.js'

export const LEASE_NAMESPACE = 'burla-lease'
const SIGNATURE_BYTES = 64
/** Keeps a signature made for a lease from passing as one for anything else. */
const SIGNING_CONTEXT = Buffer.from('burla-node lease 1\n')

export function recordKey(jobId: string, node: string): Buffer {
  return Buffer.from(`/${LEASE_NAMESPACE}/${jobId}/${node}`)
}

export async function signRecord(record: LeaseRecord, privateKey: PrivateKey): Promise<Uint8Array> {
  const body = encodeCbor(record)
  return Buffer.concat([await privateKey.sign(Buffer.concat([SIGNING_CONTEXT, body])), body])
}

/** Does not check the signature. */
export function readRecord(value: Uint8Array): LeaseRecord {
  return validate(LeaseRecord, decodeCbor(value.subarray(SIGNATURE_BYTES), MAX_HEADER_DEPTH))
}

/** Throws unless the record is under its own key and signed by the node that it names. */
export async function verifyRecord(key: Uint8Array, value: Uint8Array): Promise<void> {
  const record = readRecord(value)
  const signed = Buffer.concat([SIGNING_CONTEXT, value.subarray(SIGNATURE_BYTES)])
  const genuine = await peerIdFromString(record.node).publicKey?.verify(signed, value.subarray(0, SIGNATURE_BYTES))
  if (!genuine || !recordKey(record.jobId, record.node).equals(key))
    throw new ProtocolError('lease record is not signed by its holder')
}

export function isNewer(a: LeaseRecord, b: LeaseRecord): boolean {
  return a.epoch === b.epoch ? a.renewal > b.renewal : a.epoch > b.epoch
}

export function selectRecord(_key: Uint8Array, values: Uint8Array[]): number {
  const records = values.map(readRecord)
  if (records.length === 0) return 0
  return records.indexOf(records.reduce((newest, record) => (isNewer(record, newest) ? record : newest)))
}
