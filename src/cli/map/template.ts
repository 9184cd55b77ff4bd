// A command with placeholders. Each of its words stays one argument, whatever is put into it.
import { basename, dirname, extname } from 'node:path'
import { ConfigurationError } from '../../protocol/errors.js'
import { didYouMean } from '../help.js'
import { InputError, type Row } from './rows.js'

const BRACES = /\{\{([^{}]*)\}\}|\{([^{}]*)\}/g
/** What can only be meant as a column. Other text in braces, such as awk's or jq's, is one only if the input has it. */
const NAME = /^[\p{L}\p{N}_][\p{L}\p{N}\p{M}_-]*([ .][\p{L}\p{N}\p{M}_-]+)*$/u
const SHELL = /(^|[\\/])(a|ba|da|z|k|mk|fi|t?c)?sh(\.exe)?$/
const WINDOWS_SHELL = /(^|[\\/])(cmd|powershell|pwsh)(\.exe)?$/i

const withoutExtension = (path: string): string => path.slice(0, path.length - extname(path).length)
/** As in GNU parallel. */
const MODIFIERS: Record<string, (text: string) => string> = {
  '': text => text,
  '.': withoutExtension,
  '/': text => basename(text),
  '//': text => dirname(text),
  '/.': text => withoutExtension(basename(text))
}

function splitModifier(inner: string): { name: string; modifier: string } {
  const [, name = '', modifier = ''] = /^(.*?)(\/\/|\/\.|\/|\.)?$/s.exec(inner)!
  return { name, modifier }
}

function valueFor(inner: string, row: Row, index: number): string | undefined {
  const { name, modifier } = splitModifier(inner)
  const whole = inner ? row.field(inner) : undefined
  if (whole !== undefined) return whole
  const text = inner === '#' ? String(index + 1) : name ? row.field(name) : row.whole
  return text === undefined ? undefined : MODIFIERS[modifier]!(text)
}

/** The places of the arguments that a shell would read as code. */
function scriptsIn(words: string[]): Set<number> {
  const scripts = new Set<number>()
  for (const [start, word] of words.entries()) {
    if (WINDOWS_SHELL.test(word)) for (let at = start + 1; at <= words.length; at++) scripts.add(at)
    if (!SHELL.test(word)) continue
    let [at, runsText] = [start + 1, false]
    for (; /^[-+]/.test(words[at] ?? ''); at += /^[-+]\w*o$/i.test(words[at]!) ? 2 : 1)
      runsText ||= /^-\w*c|^--command$/.test(words[at]!)
    if (runsText) scripts.add(at)
  }
  return scripts
}

function missing(name: string, { line, headerLine, names }: Row): InputError {
  const known = names.length > 0 ? ` There are: ${names.map(one => JSON.stringify(one)).join(', ')}.` : ''
  return new InputError(
    headerLine ?? line,
    `there is no column ${JSON.stringify(name)}.${didYouMean(name, names)}${known} For the braces themselves, write {{${name}}}.`
  )
}

export class Template {
  /** The columns that it certainly uses, by name or number. */
  readonly fields: string[]
  /** Other text in braces, which is a column only if the input has one of that name. */
  readonly possibleFields: string[]
  readonly #scripts: Set<number>

  constructor(private readonly words: string[]) {
    this.#scripts = scriptsIn(words)
    this.fields = words.flatMap((word, at) =>
      [...word.matchAll(BRACES)].flatMap(({ 2: inner, index }) =>
        inner !== undefined && this.#mustExist(inner, at, index) ? splitModifier(inner).name : []
      )
    )
    const inners = words.flatMap(word => [...word.matchAll(BRACES)].flatMap(({ 2: inner }) => inner ?? []))
    this.possibleFields = inners
      .filter(inner => inner !== '#')
      .map(inner => splitModifier(inner).name)
      .filter(name => name !== '' && !NAME.test(name))
  }

  /** With no placeholder, the whole input becomes the last argument. */
  fill(row: Row, index: number): string[] {
    let isUsed = false
    const use = (value: string, at: number): string => {
      if (this.#scripts.has(at))
        throw new ConfigurationError(
          `a shell would read the inputs as code there. Give them to it as arguments instead:\n  ${this.#saferForm}`
        )
      if (value.includes('\0')) throw new InputError(row.line, 'an argument cannot hold a NUL.')
      isUsed = true
      return value
    }
    const argv = this.words.map((word, at) =>
      word.replace(BRACES, (all: string, escaped: string | undefined, inner: string, offset: number) => {
        if (escaped !== undefined)
          return NAME.test(splitModifier(escaped).name) || valueFor(escaped, row, index) !== undefined
            ? `{${escaped}}`
            : all
        const isVariable = this.#scripts.has(at) && word[offset - 1] === '$'
        const value = isVariable ? undefined : valueFor(inner, row, index)
        if (value !== undefined) return use(value, at)
        if (this.#mustExist(inner, at, offset)) throw missing(splitModifier(inner).name, row)
        return all
      })
    )
    return isUsed ? argv : [...argv, use(row.whole, argv.length)]
  }

  get #saferForm(): string {
    const isForWindows = this.words.some(word => WINDOWS_SHELL.test(word))
    return isForWindows ? 'script.cmd {}' : `sh -c 'gzip < "$1" > "$1.gz"' _ {}`
  }

  #mustExist(inner: string, at: number, offset: number): boolean {
    return NAME.test(splitModifier(inner).name) && !this.#scripts.has(at) && this.words[at]![offset - 1] !== '$'
  }
}
