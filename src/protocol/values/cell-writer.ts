import { MAX_VALUE_BYTES } from '../limits.js'
import { CborWriter, Major, treeBytes, Width } from './cbor-writer.js'
import { LIST_HEAD_BYTES, writeListHead } from './cell-list.js'
import { type Cell, isOwnCell, LARGE_CELL_BYTES } from './cells.js'
import { tooLarge, ValueEncoder } from './encode.js'
import { whenBlobsAreRead } from './host-objects.js'
import type { Refs } from './kinds.js'
import { PlainDataWriter } from './plain-data.js'

const FIRST_BYTES = 256
/** The head of a plain value's cell is written before its size is known. */
const PLAIN_HEAD_BYTES = 3

/** Encodes values into one payload as they come, so a value's bytes are copied once and no cell is an object. */
export class CellWriter {
  count = 0
  readonly #out: CborWriter
  readonly #plain: PlainDataWriter
  readonly #home: Buffer
  readonly #expectedBytes: number

  /**
   * It writes in `home` for as long as that has room. Once a large value comes, it makes room for `expectedBytes`
   * in all, so that the later ones do not have it copied again.
   */
  constructor({
    home = Buffer.allocUnsafe(FIRST_BYTES),
    expectedBytes = 0
  }: { home?: Buffer; expectedBytes?: number } = {}) {
    this.#home = home
    this.#expectedBytes = expectedBytes
    this.#out = new CborWriter(home)
    this.#plain = new PlainDataWriter(this.#out)
    this.clear()
  }

  /** The size of the payload. */
  get bytes(): number {
    return this.#out.at
  }

  get isAtHome(): boolean {
    return this.#out.bytes === this.#home
  }

  /** Throws a `Refusal`, and then adds nothing. Returns a promise only if the value holds a Blob. */
  add(value: unknown, refs: Refs | undefined): Promise<void> | void {
    if (isOwnCell(value)) this.#out.tree(value)
    else if (!this.#addPlain(value, refs)) return whenBlobsAreRead(() => this.#addTree(value, refs))
    this.count++
  }

  addCell(cell: Cell): void {
    this.#out.tree(cell)
    this.count++
  }

  /** The payload in a buffer that nothing else uses, so a thread can take it over. The writer starts anew. */
  take(): Uint8Array<ArrayBuffer> {
    const payload = this.payload()
    const isWorthKeeping = !this.isAtHome && 2 * payload.length >= payload.buffer.byteLength
    this.clear()
    return isWorthKeeping ? (payload as Uint8Array<ArrayBuffer>) : new Uint8Array(payload)
  }

  /** A view, which holds until `clear`. */
  payload(): Buffer {
    writeListHead(this.#out.bytes, 0, this.count)
    return this.#out.bytes.subarray(0, this.#out.at)
  }

  clear(): void {
    this.#out.use(this.#home)
    this.#out.at = LIST_HEAD_BYTES
    this.count = 0
  }

  #addPlain(value: unknown, refs: Refs | undefined): boolean {
    if (typeof value !== 'object' || value === null) return false
    const out = this.#out
    const start = out.at
    let isPlain = false
    try {
      out.reserve(PLAIN_HEAD_BYTES)
      out.at += PLAIN_HEAD_BYTES
      isPlain = this.#plain.write(value, refs)
    } finally {
      if (!isPlain) out.at = start
    }
    if (!isPlain) return false
    const length = out.at - start - PLAIN_HEAD_BYTES
    out.bytes[start] = Major.bytes | Width.two
    out.bytes[start + 1] = length >> 8
    out.bytes[start + 2] = length
    return true
  }

  #addTree(value: unknown, refs: Refs | undefined): void {
    const tree = new ValueEncoder('data', refs).encode(value)
    const bytes = treeBytes(tree)
    if (bytes > MAX_VALUE_BYTES) throw tooLarge()
    const out = this.#out
    const isLarge = bytes >= LARGE_CELL_BYTES
    const mayHaveFollowers = isLarge && out.at + bytes < this.#expectedBytes
    out.reserve(bytes + LIST_HEAD_BYTES, mayHaveFollowers ? this.#expectedBytes - out.at : 0)
    out.head(Major.bytes, bytes)
    out.tree(tree)
    this.count++
  }
}
