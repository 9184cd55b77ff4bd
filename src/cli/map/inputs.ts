import { createReadStream } from 'node:fs'
import { extname } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { codeOf, messageOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import { readJsonArray, readJsonLines } from './json.js'
import { InputError, plainRow, type Row } from './rows.js'
import { isPlainList, readTable, type TableOptions } from './table.js'
import { decodeText, decodeVerbatim } from './text.js'

const debug = debugFor('cli')

/** All is read and checked before anything runs, so that a bad line does not stop a job halfway. */
const MAX_INPUT_MB = 128

export type Format = 'lines' | 'json' | 'jsonl' | 'csv' | 'tsv'

const FORMAT_OF_EXTENSION: Record<string, Format> = {
  '.csv': 'csv',
  '.tsv': 'tsv',
  '.tab': 'tsv',
  '.json': 'json',
  '.jsonl': 'jsonl',
  '.ndjson': 'jsonl'
}

/** Narrower than a bracket, with which a file's name may start too, as in `[draft] notes.txt`. */
const START_OF_JSON = /^(\[\s*([[{"]|-?[\d.]+\s*,)|\{\s*")/

export interface InputOptions extends Omit<TableOptions, 'isDeclared'> {
  format?: Format
  encoding?: string
  /** NULs separate the inputs. */
  null?: boolean
  /** Some column is used, by name or by number. */
  needsFields: boolean
}

export async function readBytes(path: string | undefined): Promise<Buffer> {
  const chunks: Buffer[] = []
  let bytes = 0
  try {
    for await (const chunk of (path ? createReadStream(path) : process.stdin) as AsyncIterable<Buffer>) {
      if ((bytes += chunk.length) > MAX_INPUT_MB * MIB)
        throw new Error(`it is over ${MAX_INPUT_MB} MB. Split it, or stream it with remoteParallelStream.`)
      chunks.push(chunk)
    }
  } catch (error) {
    const known = { ENOENT: 'there is no such file.', EISDIR: 'it is a folder. Pipe `ls` or `find` instead.' }
    throw new InputError(undefined, known[codeOf(error) as keyof typeof known] ?? messageOf(error))
  }
  return Buffer.concat(chunks)
}

function isJson(text: string): boolean {
  try {
    return typeof JSON.parse(text) === 'object'
  } catch (error) {
    debug('the input is not read as JSON: %s', error)
    return false
  }
}

const formatByName = (path: string | undefined): Format | undefined =>
  FORMAT_OF_EXTENSION[extname(path ?? '').toLowerCase()]

function formatOf(text: string, path: string | undefined, options: InputOptions): Format {
  const named = formatByName(path)
  if (named === 'csv' || named === 'tsv') return named
  const start = text.trimStart()
  const first = start.split('\n', 1)[0]!
  const isOneLine = first.length >= start.trimEnd().length
  if (isJson(first) && !(isOneLine && (named ? named === 'json' : first.startsWith('[')))) return 'jsonl'
  if (start.startsWith('[') && isJson(start)) return 'json'
  if (named) return named
  const isBrokenJson =
    options.wanted.length > 0 ? /^[[{]/.test(start) : options.needsFields && START_OF_JSON.test(start)
  if (isBrokenJson) return start.startsWith('[') ? 'json' : 'jsonl'
  return options.needsFields || options.delimiter !== undefined || options.headerLine !== undefined ? 'csv' : 'lines'
}

function readLines(text: string, isNumbered: boolean): Row[] {
  return text.split('\n').flatMap((whole, at) => (whole.trim() ? plainRow(at + 1, whole, isNumbered) : []))
}

function readNulSeparated(text: string, options: InputOptions): Row[] {
  const seemsLines = !text.includes('\0') && text.includes('\n')
  if (seemsLines) options.notify('it has no NUL, so all of it is one input. For one input on each line, leave out -0.')
  const inputs = text.split('\0')
  if (inputs.at(-1) === '') inputs.pop()
  return inputs.map((whole, at) => plainRow(at + 1, whole, options.needsFields))
}

/** Such inputs are run as they are. They are often a row of totals, or a slip of the hand. */
export function oddityIn(rows: Row[], fields: string[]): string | undefined {
  for (const row of rows) {
    const empty = fields.find(name => row.field(name) === '')
    if (empty !== undefined) return `line ${row.line} has nothing for {${empty}}.`
    if (fields.length === 0 && row.names.length === 0 && row.whole !== row.whole.trimEnd())
      return `line ${row.line} ends with a space, which stays part of its input.`
  }
  return undefined
}

export function readRows(bytes: Buffer, path: string | undefined, options: InputOptions): Row[] {
  if (options.null) return readNulSeparated(decodeVerbatim(bytes, options.encoding), options)
  const text = decodeText(bytes, options.encoding, message => options.notify(message))
  if (!text.trim()) return []
  const format = options.format ?? formatOf(text, path, options)
  if (format === 'lines') return readLines(text, options.needsFields)
  if (format === 'json') return readJsonArray(text)
  if (format === 'jsonl') return readJsonLines(text)
  const isTabbed = format === 'tsv' && (options.format !== undefined || text.includes('\t'))
  const table: TableOptions = {
    ...options,
    delimiter: options.delimiter ?? (isTabbed ? '\t' : undefined),
    isDeclared: (options.format ?? formatByName(path)) !== undefined
  }
  return isPlainList(text, table) ? readLines(text, options.needsFields) : readTable(text, table)
}
