import type { Fetching } from '../../protocol/messages/lease.js'
import type { Meter } from '../../volumes/environments/source.js'

const TELL_EVERY_MS = 1000

/** Tells a job's owner of what this node is fetching for it, once that takes a while. */
export class FetchProgress implements Meter {
  #what = ''
  #from: Fetching['from'] = 'mesh'
  #bytes = 0
  #totalBytes = 0
  #underWay = 0
  #endedAtMs = -Infinity
  #hasTold = false
  /** Set while anything is under way. */
  #ticker: NodeJS.Timeout | undefined

  constructor(private readonly tell: (news: Fetching) => void) {}

  /** When a fetch was last under way. */
  get activeAtMs(): number {
    return this.#underWay > 0 ? performance.now() : this.#endedAtMs
  }

  expect(bytes: number): void {
    this.#totalBytes += bytes
  }

  got(bytes: number): void {
    this.#bytes = Math.min(this.#totalBytes, this.#bytes + bytes)
  }

  async during<T>(what: string, from: Fetching['from'], fetch: () => Promise<T>): Promise<T> {
    if (this.#underWay === 0) this.#begin(what, from)
    this.#underWay++
    try {
      return await fetch()
    } finally {
      this.#underWay--
      if (this.#underWay === 0) this.#end()
    }
  }

  #begin(what: string, from: Fetching['from']): void {
    this.#what = what
    this.#from = from
    this.#bytes = 0
    this.#totalBytes = 0
    this.#hasTold = false
    this.#ticker = setInterval(() => this.#report(false), TELL_EVERY_MS).unref()
  }

  #end(): void {
    clearInterval(this.#ticker)
    this.#endedAtMs = performance.now()
    if (this.#hasTold) this.#report(true)
  }

  #report(finished: boolean): void {
    this.#hasTold = true
    const amounts = { bytes: this.#bytes, totalBytes: this.#totalBytes }
    this.tell({ type: 'fetching', from: this.#from, what: this.#what, ...amounts, finished })
  }
}
