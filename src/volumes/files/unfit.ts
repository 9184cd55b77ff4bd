import { quotedList } from '../../base/format.js'
import { UnfitNameError } from '../../machine/platform/disk-names.js'
import { addToMessage } from '../../protocol/errors.js'

/** The files of one transfer whose names this disk cannot hold. They keep no other file from arriving. */
export class UnfitNames {
  #first: UnfitNameError | undefined
  readonly #others: string[] = []

  /** Throws any other error. */
  note(error: unknown, path: string): void {
    if (!(error instanceof UnfitNameError)) throw error
    if (this.#first) this.#others.push(path)
    this.#first ??= error
  }

  /** Returns whether the disk has taken that name. */
  attempt(path: string, write: () => void): boolean {
    try {
      write()
      return true
    } catch (error) {
      this.note(error, path)
      return false
    }
  }

  /** Once all the rest has arrived. */
  throwIfAny(): void {
    if (!this.#first) return
    if (this.#others.length > 0) addToMessage(this.#first, `\nNor can it hold ${quotedList(this.#others)}.`)
    throw this.#first
  }
}
