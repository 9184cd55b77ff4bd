import { join, sep } from 'node:path'
import { isAtOrUnder } from '../../base/paths.js'
import type { Paths } from '../../protocol/messages/worker.js'
import type { Spelling } from './spelling.js'

const literally = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')

/** Between the absolute paths that a script knows, and where a worker with no mounts for them has those files. */
export class PathMap {
  /** The longest `at` first. */
  readonly #mapped: Paths['mapped']
  /** Matches each whole path in a text that starts with an `at`. */
  readonly #inText: RegExp | undefined

  constructor(
    private readonly terms: Pick<Paths, 'mapped' | 'own'>,
    private readonly spelling: Spelling
  ) {
    this.#mapped = terms.mapped
      .map(([at, dir]): [string, string] => [spelling.absolute(at), dir])
      .sort(([a], [b]) => b.length - a.length)
    const spellings = [...terms.mapped, ...this.#mapped].flatMap(([at]) => [at, at.replaceAll('\\', '/')])
    const starts = [...new Set(spellings)].filter(at => at !== '/').sort((a, b) => b.length - a.length)
    const separators = sep === '/' && !spelling.hasForeignBackslashes ? '/' : '/\\\\'
    const start = starts.map(literally).join('|')
    if (start) this.#inText = new RegExp(`(?<![\\w./-])(${start})(?![^${separators}\\s"';:,)])[^\\s"';:,]*`, 'g')
  }

  get isEmpty(): boolean {
    return this.#mapped.length === 0
  }

  toReal(path: string): string {
    const [at, dir] = this.#mapped.find(([from]) => isAtOrUnder(from, path)) ?? []
    if (at === undefined || dir === undefined) return path
    const isOwn = this.terms.own.some(own => isAtOrUnder(own, path)) || isAtOrUnder(dir, path)
    return isOwn ? path : join(dir, path.slice(at.length))
  }

  toScripts(path: string): string {
    const [at, dir] = this.#mapped.find(([, to]) => isAtOrUnder(to, path)) ?? []
    return at === undefined || dir === undefined ? path : join(at, path.slice(dir.length))
  }

  /** For an argument or a shell's script. */
  textToReal(text: string): string {
    const toReal = (path: string, start: string): string => {
      const own = this.spelling.absolute(start) + this.spelling.here(path.slice(start.length)).replaceAll('/', sep)
      return this.toReal(own)
    }
    return this.#inText ? text.replace(this.#inText, toReal) : text
  }
}
