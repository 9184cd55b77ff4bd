// CSV and TSV as spreadsheets save them.
import { extname } from 'node:path'
import { CsvError, parse } from 'csv-parse/sync'
import { debugFor } from '../../base/debug.js'
import { findName, folded, InputError, type Row } from './rows.js'

const debug = debugFor('cli')

const DELIMITERS = [',', ';', '\t', '|']
/** For a table of one column, whose cells may hold any of those. Text has no NUL. */
const NO_DELIMITER = '\0'
const SAMPLED_RECORDS = 200
/** Excel's own way to name the delimiter. */
const DECLARATION = /^"?sep=(.)"?(?=\n)/i
/** Also a date, a time or a percentage. */
const NUMERIC = /^[-+]?\.?\d[\d.,:/ T-]*(e[-+]?\d+|%|Z)?$/i
const PATH_OR_URL = /^(\.{0,2}\/|[a-z]+:\/\/)\S/i

export interface TableOptions {
  delimiter?: string
  /** The header's line, or 0 if there is none. */
  headerLine?: number
  /** Columns that are known to be there. */
  wanted: string[]
  /** Columns that are used by number. */
  numbered: number[]
  /** Names that are used if the header has them. */
  possible: string[]
  /** The file's name or `--format` says that it is a table, and those mostly have a header. */
  isDeclared: boolean
  /** Every column is used, and so needs a name of its own. */
  usesAll: boolean
  notify(text: string): void
}

interface Line {
  line: number
  whole: string
  cells: string[]
  followsBlank: boolean
}

interface Dialect {
  delimiter: string
  lines: Line[]
  width: number
  /** How many lines have that width. */
  agreeing: number
}

const isFilled = (cell: string): boolean => cell.trim() !== ''
const quoted = (text: string): string => JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}…` : text)

/** Without blank rows. A sample ends quietly where it cannot be read. */
function split(text: string, delimiter: string, { isSample = false, ltrim = false } = {}): Line[] {
  const lines: Line[] = []
  let [line, followsBlank] = [1, false]
  const take = ({ record: cells, raw }: { record: string[]; raw: string }): null => {
    const isBlank = !cells.some(isFilled)
    if (!isBlank) lines.push({ line, whole: raw.replace(/\n$/, ''), cells, followsBlank })
    followsBlank = isBlank
    line += raw.split('\n').length - 1
    return null
  }
  const lenient = { relax_quotes: true, relax_column_count: true, raw: true, record_delimiter: '\n' }
  try {
    parse(isSample ? text.split('\n', SAMPLED_RECORDS).join('\n') : text, {
      ...lenient,
      delimiter,
      ltrim,
      on_record: take as never
    })
  } catch (error) {
    if (!(error instanceof CsvError)) throw error
    const why = error.code === 'CSV_QUOTE_NOT_CLOSED' ? 'a quote opens here and is never closed.' : error.message
    if (!isSample) throw new InputError(line, why)
    debug('the sample of the table, split at %j, ends at line %d: %s', delimiter, line, error)
  }
  return lines
}

function dialectOf(text: string, delimiter: string, fromLine: number): Dialect {
  const lines = split(text, delimiter, { isSample: true, ltrim: delimiter !== '\t' }).filter(
    ({ line }) => line >= fromLine
  )
  const counts = new Map<number, number>()
  for (const { cells } of lines) counts.set(cells.length, (counts.get(cells.length) ?? 0) + 1)
  const [[width, agreeing] = [1, 0]] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])
  return { delimiter, lines, width, agreeing }
}

/** The first line that has all the wanted names, under the delimiter that makes most columns of it. */
function headerByNames(dialects: Dialect[], wanted: string[]): { delimiter: string; header: Line } | undefined {
  const hasAll = ({ cells }: Line): boolean => wanted.every(name => cells.some(cell => folded(cell) === folded(name)))
  const found = dialects.flatMap(({ delimiter, lines, width }) => {
    const named = lines.filter(hasAll)
    // A title may be one of the names.
    const header = named.find(({ cells }) => cells.filter(isFilled).length >= Math.min(2, width)) ?? named[0]
    return header ? { delimiter: header.cells.length > 1 ? delimiter : NO_DELIMITER, header } : []
  })
  return found.sort((a, b) => b.header.cells.length - a.header.cells.length)[0]
}

function likeliest(dialects: Dialect[]): Dialect | undefined {
  const [best, second] = dialects.filter(({ width }) => width > 1).sort((a, b) => b.agreeing - a.agreeing)
  if (!best || best.agreeing !== second?.agreeing) return best
  const both = [best, second].map(({ delimiter }) => quoted(delimiter)).join(' or by ')
  throw new InputError(best.lines[0]!.line, `the columns could be separated by ${both}. Say which with --delimiter.`)
}

/** A title has one cell, or stands apart. Anything else above a line of full width could be the header itself. */
function headerByShape({ lines, width }: Dialect): Line | undefined {
  const isTitle = ({ cells }: Line): boolean => width > 1 && !cells.slice(1).some(isFilled)
  const header = lines.find(line => line.cells.length >= width && !isTitle(line)) ?? lines[0]
  if (!header) return undefined
  const at = lines.indexOf(header)
  const doubtful = lines.slice(0, at).findLast(line => !isTitle(line))
  if (doubtful && !lines.some(({ line, followsBlank }) => followsBlank && line > doubtful.line && line <= header.line))
    throw new InputError(
      doubtful.line,
      `this has ${doubtful.cells.length} cells and line ${header.line} has ${header.cells.length}, so either could be the header. Say which with --header-line.`
    )
  const next = lines[at + 1]
  const filled = ({ cells }: Line): number => cells.filter(isFilled).length
  const standsApart =
    next?.followsBlank && lines.length > at + 2 && !lines.slice(at + 2).some(line => line.followsBlank)
  if (standsApart && (width === 1 || filled(next) > filled(header)))
    throw new InputError(
      header.line,
      `this could be the header, or a title above line ${next.line}. Say which is the header with --header-line.`
    )
  // Only the first column goes without a name in files that programs write.
  if (next && filled(next) > filled(header) + Number(!isFilled(header.cells[0]!)))
    throw new InputError(
      header.line,
      `some columns have no name here, so the header could be line ${next.line}. Say which it is with --header-line.`
    )
  return header
}

/** A number past the last column can only be a name, such as `{2024}`. */
function hasUsedName({ cells }: Line, { numbered, possible, isDeclared }: TableOptions): boolean {
  const isTable = isDeclared || cells.length > 1
  const numericNames = isTable ? numbered.filter(number => number > cells.length).map(String) : []
  return [...possible, ...numericNames].some(name => cells.some(cell => folded(cell) === folded(name)))
}

/** Whether the first line has only what nobody names a column: numbers, paths, or files of the same kind as below. */
function startsWithData({ lines: [first, second], width }: Dialect): boolean {
  if (!first) return false
  const cells = first.cells.slice(0, 1 + first.cells.findLastIndex(isFilled)).map(cell => cell.trim())
  const isData = (cell: string, at: number): boolean => {
    const isLikeFileBelow = extname(cell) !== '' && extname(cell) === extname(second?.cells[at]?.trim() ?? '')
    return NUMERIC.test(cell) || PATH_OR_URL.test(cell) || isLikeFileBelow
  }
  const couldBeTitle = width > 1 && cells.length === 1
  return !couldBeTitle && cells.every(isData)
}

/** A header costs a line, so there is one only if something says so. */
function expectsHeader(dialect: Dialect, options: TableOptions): boolean {
  if (options.wanted.length > 0 || options.usesAll) return true
  const firstFull = dialect.lines.find(({ cells }) => cells.length >= dialect.width)
  if (firstFull && hasUsedName(firstFull, options)) return true
  return options.isDeclared && !startsWithData(dialect)
}

/** Whether some column has numbers in all lines but the first. */
function seemsHeaded([first, ...rest]: Line[]): boolean {
  if (!first || rest.length === 0) return false
  const hasNumber = ({ cells }: Line, at: number): boolean => NUMERIC.test(cells[at]?.trim() ?? '')
  return first.cells.some(
    (cell, at) => isFilled(cell) && !hasNumber(first, at) && rest.every(line => hasNumber(line, at))
  )
}

/** Whether `{1}` is the whole line, as for the output of `ls`, where a comma in some names makes no columns. */
export function isPlainList(text: string, options: TableOptions): boolean {
  const { delimiter, headerLine, isDeclared, wanted, numbered, possible, usesAll } = options
  const isToldOfTable = isDeclared || delimiter !== undefined || headerLine !== undefined || DECLARATION.test(text)
  const usesOnlyFirst = !usesAll && wanted.length === 0 && numbered.every(number => number === 1)
  if (isToldOfTable || !usesOnlyFirst) return false
  return !DELIMITERS.some(one => {
    const { lines, width, agreeing } = dialectOf(text, one, 0)
    const isEven = width > 1 && lines.length > 1 && agreeing === lines.length
    const isNamed = possible.length > 0 && lines.some(line => hasUsedName(line, options))
    return isEven || isNamed
  })
}

function findHeader(text: string, options: TableOptions): { delimiter: string; header: Line | undefined } {
  const { delimiter: given, headerLine, wanted } = options
  const dialects = (given ? [given] : DELIMITERS).map(one => dialectOf(text, one, headerLine ?? 0))
  const named = wanted.length > 0 && headerLine === undefined ? headerByNames(dialects, wanted) : undefined
  if (named) return { ...named, delimiter: given ?? named.delimiter }
  const dialect = given ? dialects[0]! : (likeliest(dialects) ?? dialectOf(text, NO_DELIMITER, headerLine ?? 0))
  if (headerLine === undefined)
    return {
      delimiter: dialect.delimiter,
      header: expectsHeader(dialect, options) ? headerByShape(dialect) : undefined
    }
  const header = dialect.lines.find(({ line }) => line === headerLine)
  if (headerLine > 0 && !header) throw new InputError(headerLine, 'no header starts here.')
  return { delimiter: dialect.delimiter, header }
}

function rowsWithoutHeader(lines: Line[]): Row[] {
  return lines.map(({ line, whole, cells }) => ({
    ...{ line, whole, names: [], value: () => cells },
    field: name => (/^[1-9]\d*$/.test(name) ? cells[Number(name) - 1] : undefined)
  }))
}

function rowsUnder(header: Line, lines: Line[], delimiter: string, usesAll: boolean): Row[] {
  const isUsed = (at: number): boolean => [header, ...lines].some(({ cells }) => isFilled(cells[at] ?? ''))
  const width = 1 + header.cells.findLastIndex((_, at) => isUsed(at))
  const names = header.cells.slice(0, width).map((cell, at) => cell.trim().normalize('NFC') || String(at + 1))
  const columns = new Map<string, number>()
  const columnOf = (name: string): number => {
    if (!columns.has(name)) {
      const at = findName(names, name, header.line)
      columns.set(name, at < 0 && /^[1-9]\d*$/.test(name) && Number(name) <= width ? Number(name) - 1 : at)
    }
    return columns.get(name)!
  }
  if (usesAll) names.forEach(columnOf)
  return lines.map(({ line, whole, cells }) => {
    if (cells.length < width || cells.slice(width).some(isFilled))
      throw new InputError(
        line,
        `this has ${cells.length} ${cells.length === 1 ? 'cell' : 'cells'}, and the header on line ${header.line} has ${width}: ${quoted(whole)}. ` +
          (cells.length < width
            ? 'Complete the row, or remove it.'
            : `Put quotes around a cell that holds ${quoted(delimiter)}.`)
      )
    if (whole === header.whole) throw new InputError(line, `this repeats the header of line ${header.line}. Remove it.`)
    const value = (): unknown => Object.fromEntries(names.map((name, at) => [name, cells[at]]))
    return { line, whole, names, headerLine: header.line, value, field: name => cells[columnOf(name)] }
  })
}

/** For a table that was taken to have no header. */
function explainGuesses(lines: Line[], delimiter: string, options: TableOptions): void {
  const [first] = lines
  if (!first) return
  const further = options.numbered.find(number => number > 1)
  if (further !== undefined && delimiter === NO_DELIMITER)
    throw new InputError(
      first.line,
      `there is no column "${further}". Say what separates the columns with --delimiter.`
    )
  const couldBeList = further === undefined && !options.isDeclared && options.delimiter === undefined
  if (couldBeList)
    options.notify(`{1} ends at the first ${quoted(delimiter)} of each line. For the whole line, write {}.`)
  if (seemsHeaded(lines))
    options.notify(`line ${first.line} is taken as an input. If it is the header, pass --header-line ${first.line}.`)
}

export function readTable(file: string, options: TableOptions): Row[] {
  const [declaration = '', declared] = DECLARATION.exec(file) ?? []
  const text = file.slice(declaration.length)
  const known = {
    ...options,
    delimiter: options.delimiter ?? declared,
    isDeclared: options.isDeclared || declared !== undefined
  }
  const { delimiter, header } = findHeader(text, known)
  const isGuessedHeadless = !header && options.headerLine === undefined
  const top = isGuessedHeadless ? text.trimStart().split('\n', 1)[0] : header?.whole
  const names = top?.split(delimiter).slice(1) ?? []
  const isSpaced = delimiter !== '\t' && names.length > 0 && names.every(name => name.startsWith(' '))
  const lines = split(text, delimiter, { ltrim: isSpaced })
  if (isGuessedHeadless) explainGuesses(lines, delimiter, known)
  if (!header) return rowsWithoutHeader(lines)
  const at = lines.findIndex(({ line }) => line === header.line)
  if (options.headerLine === undefined && at > 0)
    options.notify(`line ${header.line} is the header, and what is above it is left out. --header-line names another.`)
  else if (options.headerLine === undefined && options.wanted.length === 0 && !options.usesAll)
    options.notify(`line ${header.line} is taken as the header. If it is an input, pass --no-header.`)
  return rowsUnder(lines[at]!, lines.slice(at + 1), delimiter, options.usesAll)
}
