// Which nodes have the files that an input names.
import { debugFor } from '../../base/debug.js'
import { decodeCbor } from '../../protocol/cbor.js'
import { KIB } from '../../protocol/limits.js'
import { stringsIn } from '../../protocol/mentions.js'
import { type Cell, MAX_WIRE_DEPTH } from '../../protocol/values/cells.js'
import type { Nearness } from '../../scheduler/owner/nearness.js'
import { sizeOf } from '../../volumes/project/names.js'
import type { ProjectOffer } from '../../volumes/project/offer.js'
import { type ProjectFile, SMALL_BYTES } from '../../volumes/project/snapshot.js'

const debug = debugFor('owner')

const MAX_CELL_BYTES = 4 * KIB
const MAX_STRINGS = 64
const MAX_REMEMBERED = 10_000
/** A short string of a pickle, between its opcode with its length and the next opcode. */
const PICKLED_STRING = /\x8c.(.*?)\x94/gs

function stringsOf(cell: Cell): string[] {
  if (!(cell instanceof Uint8Array)) return stringsIn(cell, 1)
  if (cell.length > MAX_CELL_BYTES) return []
  try {
    // The numbers in an encoded value are mostly its kinds.
    const own = stringsIn(decodeCbor(cell, MAX_WIRE_DEPTH), MAX_STRINGS).filter(text => !/^\d+$/.test(text))
    const pickled = [...Buffer.from(cell).toString('latin1').matchAll(PICKLED_STRING)]
    return [...own, ...pickled.map(([, text = '']) => Buffer.from(text, 'latin1').toString())]
  } catch (error) {
    debug('cannot look for names in an input: %s', error)
    return []
  }
}

export class FileNearness {
  /** By an input's index. */
  readonly #named = new Map<number, ProjectFile[]>()

  constructor(private readonly project: ProjectOffer) {}

  /** Whether any input can be nearer to one node than to another. */
  get matters(): boolean {
    return this.project.snapshot?.isLazy === true && this.project.turns.hasHolders
  }

  of(node: string, index: number, cellOf: (index: number) => Cell): Nearness {
    const files = this.#filesOf(index, cellOf)
    const heldBytes = new Map<string, number>()
    for (const { file } of files) {
      for (const holder of this.project.turns.holdersOf(file.hash))
        heldBytes.set(holder, (heldBytes.get(holder) ?? 0) + file.bytes)
    }
    const half = sizeOf(files) / 2
    if ((heldBytes.get(node) ?? 0) > half) return 'here'
    return [...heldBytes.values()].some(bytes => bytes > half) ? 'elsewhere' : 'nowhere'
  }

  #filesOf(index: number, cellOf: (index: number) => Cell): ProjectFile[] {
    const known = this.#named.get(index)
    if (known) return known
    const named = this.project.snapshot?.names.namedBy(stringsOf(cellOf(index)), SMALL_BYTES).files ?? []
    const files = named.filter(one => !one.isEager)
    if (this.#named.size >= MAX_REMEMBERED) this.#named.clear()
    this.#named.set(index, files)
    return files
  }
}
