import { randomUUID } from 'node:crypto'
import { readSync } from 'node:fs'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { freeBuffer } from '../../base/free-buffer.js'
import { present } from '../../base/invariant.js'
import { CellList, LIST_HEAD_BYTES } from '../../protocol/values/cell-list.js'
import { HUGE_BYTES } from '../../protocol/values/huge-results.js'

const debug = debugFor('owner')

/** A file that has no name, so it goes with its process. */
async function writeNameless(bytes: Uint8Array): Promise<FileHandle> {
  const path = join(tmpdir(), `burla-node-inputs-${randomUUID()}`)
  const file = await open(path, 'wx+', 0o600)
  try {
    await unlink(path)
    await file.writeFile(bytes)
    return file
  } catch (error) {
    await file.close()
    throw error
  }
}

/** Inputs that are kept until they have results. Huge ones wait for those in a file, which only a retry reads. */
export class KeptCells {
  readonly bytes: number
  readonly #count: number
  /** Invariant: until `release`, at least one of these two is set. */
  #cells: CellList | undefined
  #file: FileHandle | undefined
  #isBeingCopied = false
  /** The one shard that is a view of them has reached its node, so no socket reads their memory. */
  #hasArrived = false
  /** They have been needed again, so they stay in memory. */
  #isStaying = false
  #isReleased = false

  constructor(cells: CellList) {
    this.#cells = cells
    this.#count = cells.count
    this.bytes = cells.bytesOf(0, cells.count)
  }

  get cells(): CellList {
    this.#cells ??= this.#readBack()
    return this.#cells
  }

  get isHuge(): boolean {
    return this.bytes >= HUGE_BYTES
  }

  /** Call once. They stay in memory if they cannot be written. */
  async copyToFile(): Promise<void> {
    this.#isBeingCopied = true
    this.#file = await writeNameless(this.cells.bytes).catch(
      debug.swallow('%d bytes of inputs stay in memory', this.bytes)
    )
    this.#isBeingCopied = false
    if (this.#isReleased) this.#closeFile()
    this.#leaveMemoryIfSafe()
  }

  noteArrival(): void {
    this.#hasArrived = true
    this.#leaveMemoryIfSafe()
  }

  stay(): void {
    this.#isStaying = true
  }

  release(): void {
    this.#isReleased = true
    this.#closeFile()
  }

  /** Only if no shard of them is being written to a socket. */
  free(): void {
    const bytes = this.#isBeingCopied ? undefined : this.#cells?.bytes
    // A nested job's inputs may share a buffer with other orders.
    const isAllOfItsBuffer = bytes !== undefined && bytes.byteOffset <= LIST_HEAD_BYTES
    if (isAllOfItsBuffer) freeBuffer(bytes)
    this.#cells = undefined
  }

  #leaveMemoryIfSafe(): void {
    if (this.#file && this.#hasArrived && !this.#isStaying) this.free()
  }

  #readBack(): CellList {
    const { fd } = present(this.#file, 'inputs are read only until they are released')
    const bytes = Buffer.allocUnsafeSlow(this.bytes)
    for (let at = 0; at < bytes.length;) {
      const read = readSync(fd, bytes, at, bytes.length - at, at)
      if (read === 0) throw new Error('the temporary file of some inputs has been cut short')
      at += read
    }
    this.#closeFile()
    this.stay()
    return CellList.of(bytes, this.#count)
  }

  #closeFile(): void {
    this.#file?.close().catch(debug.swallow('cannot close the temporary file of some inputs'))
    this.#file = undefined
  }
}
