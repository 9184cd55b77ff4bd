import { counted, inBytes } from '../../base/format.js'
import { showStatus } from '../../client/terminal.js'
import type { Transfer } from '../../volumes/transfer/transfers.js'

export const countOf = (files: number): string => counted(files, 'file')

/** How far a `put` or `get` has got. */
export class TransferProgress {
  readonly #sums = { read: 0, moved: 0, reused: 0, files: 0 }
  readonly #files: number
  readonly #bytes: number
  #movingSinceMs: number | undefined

  constructor(sizes: number[]) {
    this.#files = sizes.length
    this.#bytes = sizes.reduce((sum, bytes) => sum + bytes, 0)
  }

  readonly add: NonNullable<Transfer['onProgress']> = (step, amount) => {
    this.#sums[step] += amount
    if (step === 'moved') this.#movingSinceMs ??= performance.now()
  }

  async during(work: Promise<unknown>): Promise<void> {
    await work.finally(showStatus(() => this.#describe()))
  }

  report(verb: string, json: boolean | undefined): void {
    const { moved, reused } = this.#sums
    if (json) return console.log(JSON.stringify({ files: this.#files, bytes: this.#bytes, movedBytes: moved }))
    console.log(
      `${verb} ${countOf(this.#files)}, ${inBytes(this.#bytes)}${reused > 0 ? `, of which ${inBytes(moved)} had to travel` : ''}.`
    )
  }

  #describe(): string {
    const { read, moved, reused, files } = this.#sums
    if (moved + reused === 0 && read > 0 && read < this.#bytes)
      return `reading, ${inBytes(read)} of ${inBytes(this.#bytes)}`
    const seconds = (performance.now() - (this.#movingSinceMs ?? Infinity)) / 1000
    return [
      `${files.toLocaleString('en-US')} of ${countOf(this.#files)}`,
      `${inBytes(moved + reused)} of ${inBytes(this.#bytes)}`,
      moved + reused >= this.#bytes ? 'finishing' : seconds > 0.5 ? `${inBytes(moved / seconds)}/s` : ''
    ]
      .filter(Boolean)
      .join(' · ')
  }
}
