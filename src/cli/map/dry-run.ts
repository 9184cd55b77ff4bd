// What `burla-node map --dry-run` prints.
import { inQuotes } from '../../base/shell.js'
import { existsSync } from 'node:fs'
import { ConfigurationError } from '../../protocol/errors.js'
import { toJson } from '../../protocol/values/json.js'
import type { Row } from './rows.js'
import type { Template } from './template.js'

const PLAIN_WORD = /^[\p{L}\p{N}_@%+:,./-][\p{L}\p{N}_@%+:,./=-]*$/u
/** What a shell takes for an assignment or for its own grammar, in the place of a program. */
const SHELL_SYNTAX = /=|^(case|coproc|do|done|elif|else|esac|fi|for|function|if|in|select|then|time|until|while)$/
const PRINTF_ESCAPES: Record<string, string> = { '\n': '\\n', '\t': '\\t', '\r': '\\r', '\\': '\\\\', '%': '%%' }

const inOctal = (text: string): string =>
  [...Buffer.from(text)].map(byte => `\\${byte.toString(8).padStart(3, '0')}`).join('')

/** Keeps control characters from breaking the line or steering a terminal. Not every `sh` knows `$'…'`. */
function throughPrintf(text: string): string {
  const format = text.replace(/^-|[\p{Cc}\\%]/gu, character => PRINTF_ESCAPES[character] ?? inOctal(character))
  return `"$(printf ${inQuotes(format)})"`
}

function shellWord(word: string, at: number): string {
  const isSyntax = at === 0 && SHELL_SYNTAX.test(word)
  if (PLAIN_WORD.test(word) && !isSyntax) return word
  // `$(…)` drops the newlines at its end, so those stay in plain quotes.
  const body = word.replace(/(?<!\n)\n+$/, '')
  if (!/\p{Cc}/u.test(body)) return inQuotes(word)
  const newlines = word.slice(body.length)
  return throughPrintf(body) + (newlines && inQuotes(newlines))
}

export function commandLines(template: Template, rows: Row[], asJson: boolean): string[] {
  return rows.map((row, index) => {
    const command = template.fill(row, index)
    return asJson ? toJson({ index, input: row.value(), command }) : command.map(shellWord).join(' ')
  })
}

/** What the function would be given. The module is not loaded, since that would run its code. */
export function argumentLines(module: string, rows: Row[], asJson: boolean): string[] {
  if (!existsSync(module)) throw new ConfigurationError(`${module} does not exist.`)
  return rows.map((row, index) => toJson(asJson ? { index, input: row.value() } : row.value()))
}
