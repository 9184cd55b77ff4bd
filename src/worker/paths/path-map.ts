import { join, sep } from 'node:path'
import { isAtOrUnder } from '../../base/paths.js'
import type { Paths } from '../../protocol/messages/worker.js'

const literally = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')

/** Between the absolute paths that a script knows, and where a worker with no mounts for them has those files. */
export class PathMap {
  /** The longest `at` first. */
  readonly #mapped: Paths['mapped']
  /** Matches each whole path in a text that starts with an `at`. */
  readonly #inText: RegExp | undefined

  constructor(private readonly terms: Pick<Paths, 'mapped' | 'own'>) {
    this.#mapped = terms.mapped.toSorted(([a], [b]) => b.length - a.length)
    const starts = this.#mapped.filter(([at]) => at !== sep).map(([at]) => literally(at))
    if (starts.length > 0)
      this.#inText = new RegExp(`(?<![\\w./-])(${starts.join('|')})(?![^/\\s"';:,)])[^\\s"';:,]*`, 'g')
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
    return this.#inText ? text.replace(this.#inText, path => this.toReal(path)) : text
  }
}
