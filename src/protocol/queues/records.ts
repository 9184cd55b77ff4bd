import { debugFor } from '../../base/debug.js'
import { decodeCbor, encodeCbor } from '../cbor.js'
import { checksum, CHECKSUM_BYTES } from '../hash.js'
import { MAX_HEADER_BYTES, MAX_HEADER_DEPTH, MAX_PAYLOAD_BYTES } from '../limits.js'
import { validate } from '../messages/fields.js'
import { Entry } from '../messages/queue.js'

const debug = debugFor('queue')

/** The sizes of the header and the payload, and then the checksum of both. */
export const PREFIX_BYTES = 8 + CHECKSUM_BYTES

export function encodeRecord(entry: Entry): Buffer {
  const { payload = new Uint8Array(0), ...fields } = entry as Entry & { payload?: Uint8Array }
  const header = encodeCbor(fields)
  const record = Buffer.concat([Buffer.alloc(PREFIX_BYTES), header, payload])
  record.writeUInt32BE(header.length, 0)
  record.writeUInt32BE(payload.length, 4)
  checksum(record.subarray(PREFIX_BYTES)).copy(record, 8)
  return record
}

/** The size of the whole record that starts with this prefix; undefined if none can. */
export function recordBytes(prefix: Buffer): number | undefined {
  if (prefix.length < PREFIX_BYTES) return undefined
  const header = prefix.readUInt32BE(0)
  const payload = prefix.readUInt32BE(4)
  const isPossible = header > 0 && header <= MAX_HEADER_BYTES && payload <= MAX_PAYLOAD_BYTES
  return isPossible ? PREFIX_BYTES + header + payload : undefined
}

/** Without its payload and unchecked, for a reader that has other ways to notice damage. */
export function decodeHeader(start: Buffer): Entry | undefined {
  try {
    return decodeCbor(start.subarray(PREFIX_BYTES), MAX_HEADER_DEPTH) as Entry
  } catch (error) {
    debug('cannot decode the header of a stored record: %s', error)
    return undefined
  }
}

export function isWholeRecord(record: Buffer): boolean {
  if (recordBytes(record) !== record.length) return false
  return checksum(record.subarray(PREFIX_BYTES)).equals(record.subarray(8, PREFIX_BYTES))
}

/** Undefined for one that is torn or damaged. The payload is a view of `record`. */
export function decodeRecord(record: Buffer): Entry | undefined {
  if (!isWholeRecord(record)) return undefined
  const payloadAt = PREFIX_BYTES + record.readUInt32BE(0)
  const fields = decodeCbor(record.subarray(PREFIX_BYTES, payloadAt), MAX_HEADER_DEPTH) as object
  return validate(Entry, payloadAt < record.length ? { ...fields, payload: record.subarray(payloadAt) } : fields)
}
