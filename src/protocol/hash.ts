import { createHash } from 'node:crypto'

export const CHECKSUM_BYTES = 8

/** The name of a blob: its SHA-256 in hex. */
export function contentHash(bytes: Uint8Array | string): string {
  return createHash('sha256').update(bytes).digest('hex')
}

/** Shows whether a stored record is torn or damaged: the first bytes of its SHA-256. */
export function checksum(bytes: Uint8Array): Buffer {
  return createHash('sha256').update(bytes).digest().subarray(0, CHECKSUM_BYTES)
}
