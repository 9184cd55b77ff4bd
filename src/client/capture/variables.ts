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

/** The inspector shows copies of variables, so the way to tell whether two are one is to change the first. */
function followers(slot: Slot, candidates: Slot[]): Slot[] {
  if (candidates.length === 0) return []
  const set = slot.setter()
  if (!set) {
    throw new SerializationError(
      `The variable ${slot.name} is reassigned, and it cannot be told which functions share it.\nKeep it as a property of an object that is declared with const.`
    )
  }
  const original = slot.read()
  const marker = {}
  set(marker)
  try {
    return candidates.filter(candidate => candidate.read() === marker)
  } finally {
    set(original)
  }
}

/** Gives a cell to each variable that one shipped function reassigns and another sees. Returns the cells' first values. */
export function assignCells(slots: Slot[]): number[] {
  const cells: number[] = []
  for (const slot of slots) {
    if (!slot.written || slot.cell !== undefined) continue
    const sameDeclaration = (other: Slot): boolean =>
      other.declaration !== undefined && other.declaration === slot.declaration
    const alike = slots.filter(
      other =>
        other !== slot &&
        other.cell === undefined &&
        Object.is(other.value, slot.value) &&
        (sameDeclaration(other) || other.live)
    )
    const certain = alike.filter(other => slot.single && sameDeclaration(other))
    const sharers = [
      ...certain,
      ...followers(
        slot,
        alike.filter(other => !certain.includes(other))
      )
    ]
    if (sharers.length === 0) continue
    for (const sharer of [slot, ...sharers]) sharer.cell = cells.length
    cells.push(slot.valueIndex)
  }
  return cells
}
