import { ConfigurationError } from '../../protocol/errors.js'

/** One input of `burla-node map`. */
export interface Row {
  /** Where it starts in the file, from 1. */
  line: number
  /** What `{}` stands for. */
  whole: string
  /** What a module's function gets. */
  value(): unknown
  /** The text of a column or property, by name or by number from 1. */
  field(name: string): string | undefined
  /** Given for a table, whose rows all have the `names` of its header. */
  headerLine?: number
  names: string[]
}

/** Something wrong with the file of inputs. */
export class InputError extends ConfigurationError {
  constructor(line: number | undefined, message: string) {
    super(line === undefined ? message : `line ${line}: ${message}`)
  }
}

/** An input with no columns. It answers to `{1}` only if asked to, since `a{1}` in a script is no placeholder. */
export function plainRow(line: number, whole: string, isNumbered: boolean): Row {
  return { line, whole, names: [], value: () => whole, field: name => (isNumbered && name === '1' ? whole : undefined) }
}

/** How names are compared where none matches exactly. */
export const folded = (name: string): string => name.normalize('NFC').replace(/\s+/g, ' ').trim().toLowerCase()

/** The place of the name, or -1. Throws if it could be either of two. */
export function findName(names: string[], wanted: string, line: number): number {
  for (const matches of [(name: string) => name === wanted, (name: string) => folded(name) === folded(wanted)]) {
    const [first, last] = [names.findIndex(matches), names.findLastIndex(matches)]
    if (first !== last) throw new InputError(line, `two columns are named ${JSON.stringify(wanted)}. Rename one.`)
    if (first >= 0) return first
  }
  return -1
}

export const lineAt = (text: string, offset: number): number => text.slice(0, offset).split('\n').length
