import { createHash } from 'node:crypto'

/** The name of a blob: its SHA-256 in hex. */
export function contentHash(bytes: Uint8Array | string): string {
  return createHash('sha256').update(bytes).digest('hex')
}
