import { randomUUID } from 'node:crypto'
import { readSync } from 'node:fs'
import { type FileHandle, open, unlink } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { freeBuffer } from '../../base/free-buffer.js'
import { present } from '../../base/invariant.js'
import { CellList, LIST_HEAD_BYTES } from '../../protocol/values/cell-list.js'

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
  /** Invariant: until `release`, exactly one of these two is set. */
  #cells: CellList | undefined
  #file: FileHandle | undefined
  #isLeavingMemory = false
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

  /** They stay in memory if they cannot be written, and once they have been needed again. */
  leaveMemory(): void {
    if (this.#isLeavingMemory) return
    this.#isLeavingMemory = true
    writeNameless(this.cells.bytes).then(
      file => {
        this.#file = file
        this.#cells = undefined
        if (this.#isReleased) this.#closeFile()
      },
      debug.swallow('%d bytes of inputs stay in memory', this.bytes)
    )
  }

  release(): void {
    this.#isReleased = true
    this.#closeFile()
  }

  /** Only if no shard of them is being written. */
  free(): void {
    const bytes = this.#isLeavingMemory ? undefined : this.#cells?.bytes
    // A nested job's inputs may share a buffer with other orders.
    const isAllOfItsBuffer = bytes !== undefined && bytes.byteOffset <= LIST_HEAD_BYTES
    if (isAllOfItsBuffer) freeBuffer(bytes)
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
    return CellList.of(bytes, this.#count)
  }

  #closeFile(): void {
    this.#file?.close().catch(debug.swallow('cannot close the temporary file of some inputs'))
    this.#file = undefined
  }
}
