// From the bytes of a file, as people's programs save them, to text with plain line ends.
import { isUtf8 } from 'node:buffer'
import { InputError, lineAt } from './rows.js'

const BINARY_STARTS: [start: string, what: string][] = [
  ['PK\x03\x04', 'a workbook or a zip archive. Save the sheet as CSV'],
  ['\xD0\xCF\x11\xE0', 'an old Excel workbook. Save the sheet as CSV'],
  ['\x1F\x8B', 'compressed. Pipe it through gunzip'],
  ['\xFF\xFE\0\0', 'UTF-32. Save it as UTF-8'],
  ['\0\0\xFE\xFF', 'UTF-32. Save it as UTF-8']
]
/** Accented letters and punctuation, as pairs of bytes that Windows-1252 text hardly ever has. */
const COMMON_UTF8 = /[\xC2\xC3][\x80-\xBF]|\xE2[\x80-\x84][\x80-\xBF]/
const REMEDY = 'Save it as UTF-8, or name its encoding with --encoding.'

const plainLineEnds = (text: string): string => text.replace(/\r+\n|\r/g, '\n')

function markedEncoding(bytes: Buffer): string | undefined {
  const start = bytes.toString('hex', 0, 3)
  if (start === 'efbbbf') return 'utf-8'
  if (start.startsWith('fffe')) return 'utf-16le'
  if (start.startsWith('feff')) return 'utf-16be'
  return unmarkedUtf16(bytes)
}

/** With no mark, UTF-16 shows by its zeros, which are all at even or all at odd places. */
function unmarkedUtf16(bytes: Buffer): string | undefined {
  const head = [...bytes.subarray(0, 1024)]
  const [even = 0, odd = 0] = [0, 1].map(side => head.filter((byte, at) => byte === 0 && at % 2 === side).length)
  if (Math.max(even, odd) < head.length / 4 || Math.min(even, odd) > head.length / 32 || even === odd) return undefined
  const encoding = odd > even ? 'utf-16le' : 'utf-16be'
  // Short inputs that each end with a NUL have such zeros too, but no line ends.
  const isText = bytes[0] === 0 || /^[[{]|[\r\n]/.test(new TextDecoder(encoding).decode(bytes))
  return isText ? encoding : undefined
}

function decodeAll(bytes: Buffer, decoder: InstanceType<typeof TextDecoder>): string {
  // Without `stream`, some releases of Node 20 read Windows-1252 as Latin-1.
  return decoder.decode(bytes, { stream: true }) + decoder.decode()
}

function decodeAs(bytes: Buffer, encoding: string): string {
  const decode = (fatal: boolean): string => plainLineEnds(decodeAll(bytes, new TextDecoder(encoding, { fatal })))
  try {
    return decode(true)
  } catch {
    const text = decode(false)
    throw new InputError(lineAt(text, text.indexOf('\uFFFD')), `this is not ${encoding}. ${REMEDY}`)
  }
}

/** For bytes that are not UTF-8. Western text has few such bytes in a row, and other code pages have many. */
function decodeLegacy(bytes: Buffer, notify: (text: string) => void): string {
  const raw = plainLineEnds(bytes.toString('latin1'))
  const lines = raw.split('\n')
  const isValid = (line: string): boolean => isUtf8(Buffer.from(line, 'latin1'))
  const odd = 1 + lines.findIndex(line => !isValid(line))
  const modern = 1 + lines.findIndex(line => /[\x80-\xFF]/.test(line) && (isValid(line) || COMMON_UTF8.test(line)))
  if (modern > 0)
    throw new InputError(odd, `this has a byte that is not UTF-8, and line ${modern} has UTF-8 text. ${REMEDY}`)
  const foreign = raw.search(/[\x81\x8D\x8F\x90\x9D]|[\x80-\xFF]{4}/)
  if (foreign >= 0) throw new InputError(lineAt(raw, foreign), `this is neither UTF-8 nor Windows-1252. ${REMEDY}`)
  notify(`line ${odd} is not UTF-8, so the input is read as Windows-1252. --encoding names another.`)
  return decodeAs(bytes, 'windows-1252')
}

function strayNul(text: string): InputError {
  return new InputError(
    lineAt(text, text.indexOf('\0')),
    'it has a NUL. If NULs separate the inputs, as from `find -print0`, pass -0. If it is UTF-16, name that with --encoding.'
  )
}

/** For `-0`. Nothing is guessed or tidied, since a file's name may hold any character. */
export function decodeVerbatim(bytes: Buffer, encoding = 'utf-8'): string {
  const decode = (fatal: boolean): string => decodeAll(bytes, new TextDecoder(encoding, { fatal, ignoreBOM: true }))
  try {
    return decode(true)
  } catch {
    const [before = ''] = decode(false).split('\uFFFD', 1)
    const number = before.split('\0').length
    throw new InputError(undefined, `input ${number} is not ${encoding}. Name its encoding with --encoding.`)
  }
}

export function decodeText(bytes: Buffer, encoding: string | undefined, notify: (text: string) => void): string {
  const binary = BINARY_STARTS.find(([start]) => bytes.toString('latin1', 0, start.length) === start)
  if (binary) throw new InputError(undefined, `it is ${binary[1]}.`)
  const known = encoding ?? markedEncoding(bytes) ?? (isUtf8(bytes) ? 'utf-8' : undefined)
  if (!known && bytes.includes(0)) throw strayNul(bytes.toString('latin1'))
  const text = known ? decodeAs(bytes, known) : decodeLegacy(bytes, notify)
  if (text.includes('\0')) throw strayNul(text)
  // Files that were joined keep their marks, and DOS programs end theirs with Ctrl-Z.
  return (text.endsWith('\x1A') ? text.slice(0, -1) : text).replace(/^\uFEFF/gm, '')
}
