// Which files a piece of text may name: an argument, a shell's script, or an error's message.

const MAX_TEXT_CHARS = 65_536
const MAX_NAME_CHARS = 1024
const QUOTED = /"([^"\n]+)"|'([^'\n]+)'|‘([^’\n]+)’/g
/** Messages set a name apart with colons, so it may have spaces. */
const BETWEEN_CLAUSES = /\n|: /
const BETWEEN_WORDS = /[\s"'`‘’<>|&;(),=:@${}]+/
/** As in `-Iinclude` and `-oout/a.txt`. */
const SHORT_OPTION = /^-[A-Za-z](?=.*[./])/

export const isGlob = (name: string): boolean => /[*?[]/.test(name)

/** Any word could be a file's name. One with a folder or an extension most likely is. */
export const looksLikePath = (name: string): boolean => /[^./][./][^./]|^\.{1,2}\/[^.]|^[./]\w/.test(name)

/** The text itself, and each part of it that could be a name. */
export function mentionsIn(whole: string): string[] {
  const text = whole.slice(0, MAX_TEXT_CHARS)
  const quoted = [...text.matchAll(QUOTED)].map(([, ...groups]) => groups.join(''))
  const words = text.split(BETWEEN_WORDS)
  const bare = words.map(word => word.replace(SHORT_OPTION, '').replace(/(?<=\w)\.$/, ''))
  const value = /^-[^=]+=(.*)$/s.exec(text)?.[1] ?? ''
  const all = new Set([text, value, ...quoted, ...text.split(BETWEEN_CLAUSES), ...words, ...bare])
  return [...all].filter(name => name !== '' && name.length <= MAX_NAME_CHARS && !name.includes('\0'))
}

/** Runs no getter, and does not go through all of a long list. */
function* dataOf(object: object): Generator<unknown> {
  const keys = Array.isArray(object) ? object.keys() : Object.keys(object)
  for (const key of keys) yield Object.getOwnPropertyDescriptor(object, key)?.value
}

/** The strings in a value, at most `most`, and numbers too, since `17` often stands for `17.tif`. */
export function stringsIn(value: unknown, most: number): string[] {
  const found: string[] = []
  const unread = [value]
  for (let at = 0; at < unread.length && found.length < most; at++) {
    const next = unread[at]
    if (typeof next === 'string' && next.length <= MAX_TEXT_CHARS) found.push(next)
    else if (Number.isInteger(next)) found.push(String(next))
    else if (next instanceof URL) found.push(next.href)
    else if (typeof next === 'object' && next !== null && !ArrayBuffer.isView(next)) {
      const parts = next instanceof Map || next instanceof Set ? next.values() : dataOf(next)
      for (const part of parts) {
        if (unread.length >= 16 * most) break
        unread.push(part)
      }
    }
  }
  return found
}
