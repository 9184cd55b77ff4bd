import { decodeCbor } from '../../protocol/cbor.js'
import type { Code } from '../../protocol/code/code.js'

const IN_PACKAGE = /[\\/]node_modules[\\/]/
/** One that starts a line or follows a space, which that in a URL does not. */
const COMMENT = /(?<=^|\s)(\/\/.*|\/\*[^]*?\*\/)/gm
const PYTHON_COMMENT = /(?<=^|\s)#.*/gm

/** The user's own functions in a job's code, without their comments. It is empty unless the code has `word`. */
export function sourceWith(word: string, code: Uint8Array): string {
  // Most code lacks it, and is spared the decoding.
  if (!hasWord(word, code)) return ''
  const { units } = decodeCbor(code, 16) as Code
  return units
    .filter(({ file }) => !IN_PACKAGE.test(file))
    .map(({ source }) => source.replace(COMMENT, ''))
    .join('\n')
}

/** The lines of the functions that a Python job has by value, without their comments. */
export function pythonSource(code: Uint8Array): string {
  if (!hasWord('environ', code) && !hasWord('getenv', code)) return ''
  const { lines = {} } = decodeCbor(code, 16) as { lines?: Record<string, Record<string, string>> }
  return Object.values(lines)
    .flatMap(ofFile => Object.values(ofFile))
    .join('')
    .replace(PYTHON_COMMENT, '')
}

/** In a function, among its data, or as the name of a module that it uses. */
export function hasWord(word: string, code: Uint8Array): boolean {
  return Buffer.from(code.buffer, code.byteOffset, code.length).includes(word)
}
