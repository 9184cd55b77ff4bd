import { groupBy } from '../../base/collections.js'
import type { Binding } from '../../protocol/code/code.js'
import { SerializationError } from '../../protocol/errors.js'

/** One function's view of one variable, or one member of a module. */
export interface Slot {
  name: string
  value: unknown
  /** Where `value` is in the code's list of values. */
  valueIndex: number
  /** Slots with the same declaration may be one variable, or one each from two calls of a factory. */
  declaration?: object
  /** Declared at the top of a module, which runs once. */
  single?: boolean
  /** An import, which may follow a variable of another module. */
  live?: boolean
  written: boolean
  read(): unknown
  /** A function that sets the real variable, if one can be had. */
  setter(): ((value: unknown) => void) | undefined
  cell?: number
}

export function bindingOf(slot: Slot): Binding {
  return slot.cell === undefined ? { value: slot.valueIndex } : { cell: slot.cell }
}

/** Each takes a pause of the debugger, which is 10 to 20 ms. */
const MAX_MARKED = 2000

/** The slots that hold the same value, and so may be the same variable. */
class Lookalikes {
  readonly #byDeclaration = new Map<object | undefined, Map<unknown, Slot[]>>()
  readonly #imports: Map<unknown, Slot[]>

  constructor(slots: Slot[]) {
    for (const [declaration, group] of groupBy(slots, slot => slot.declaration))
      if (declaration)
        this.#byDeclaration.set(
          declaration,
          groupBy(group, slot => slot.value)
        )
    this.#imports = groupBy(
      slots.filter(slot => slot.live),
      slot => slot.value
    )
  }

  /** With the slot itself, if it has a declaration. */
  declaredAlike(slot: Slot): Slot[] {
    return this.#byDeclaration.get(slot.declaration)?.get(slot.value) ?? []
  }

  /** The lists of those that only a test can tell from this one. */
  doubtful(slot: Slot): Slot[][] {
    const lists = [slot.single ? [] : this.declaredAlike(slot), this.#imports.get(slot.value) ?? []]
    const isInDoubt = (other: Slot): boolean =>
      other !== slot && !(slot.single && other.declaration === slot.declaration)
    return lists.filter(list => list.some(isInDoubt))
  }
}

function setterOf(slot: Slot, markedSoFar: number): (value: unknown) => void {
  const remedy = 'Keep it as a property of an object that is declared with const.'
  if (markedSoFar >= MAX_MARKED)
    throw new SerializationError(
      `The variable ${slot.name} is too large: more than ${MAX_MARKED} functions reassign one of that name.\n${remedy}`
    )
  const set = slot.setter()
  if (set) return set
  throw new SerializationError(
    `The variable ${slot.name} is reassigned, and it cannot be told which functions share it.\n${remedy}`
  )
}

/**
 * The inspector shows copies of variables, so the way to tell whether two are one is to change the first. All are
 * marked before any is read, since a test for each pair would take minutes. Returns the mark that each slot showed.
 */
function marksOf(written: Slot[], lookalikes: Lookalikes): Map<Slot, object> {
  const undoings = new Map<unknown, () => void>()
  const lists = new Set<Slot[]>()
  try {
    for (const slot of written) {
      const doubtful = lookalikes.doubtful(slot)
      const original = doubtful.length > 0 && slot.read()
      if (doubtful.length === 0 || undoings.has(original)) continue
      const set = setterOf(slot, undoings.size)
      const mark = {}
      undoings.set(mark, () => set(original))
      set(mark)
      for (const list of [[slot], ...doubtful]) lists.add(list)
    }
    const shown = [...new Set([...lists].flat())].map((slot): [Slot, object] => [slot, slot.read() as object])
    return new Map(shown.filter(([, value]) => undoings.has(value)))
  } finally {
    for (const undo of undoings.values()) undo()
  }
}

/** Gives a cell to each variable that one shipped function reassigns and another sees. Returns the cells' first values. */
export function assignCells(slots: Slot[]): number[] {
  const written = slots.filter(slot => slot.written)
  if (written.length === 0) return []
  const lookalikes = new Lookalikes(slots)
  const marks = marksOf(written, lookalikes)
  const byMark = groupBy(marks.keys(), slot => marks.get(slot))
  const cells: number[] = []
  for (const slot of written) {
    if (slot.cell !== undefined) continue
    const alike = [...(slot.single ? lookalikes.declaredAlike(slot) : []), ...(byMark.get(marks.get(slot)) ?? [])]
    const sharers = alike.filter(other => other !== slot && other.cell === undefined)
    if (sharers.length === 0) continue
    for (const sharer of [slot, ...sharers]) sharer.cell = cells.length
    cells.push(slot.valueIndex)
  }
  return cells
}
