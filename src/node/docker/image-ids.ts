import { join } from 'node:path'
import * as v from 'valibot'
import { StoredFile } from '../../machine/home/stored-file.js'
import { hash } from '../../protocol/messages/fields.js'

const MAX_IMAGES = 1000

const Stored = v.object({ ids: v.array(v.tuple([hash, v.string()])) })

/** Engines with different stores give one image different ids. This remembers what ours has made of other machines'. */
export class ImageIds {
  readonly #file: StoredFile<v.InferOutput<typeof Stored>>
  /** The latest is last. It outlasts a disk that cannot be written. */
  #ids: Map<string, string> | undefined

  constructor(dir: string) {
    this.#file = new StoredFile(join(dir, 'image-ids.json'), 1, Stored, 'Delete it.')
  }

  get(foreignId: string): string | undefined {
    this.#ids ??= new Map(this.#file.readIfIntact()?.ids)
    return this.#ids.get(foreignId)
  }

  set(foreignId: string, ownId: string): void {
    if (ownId === `sha256:${foreignId}`) return
    // A script's embedded node may have added to the file.
    const known = new Map([...(this.#file.readIfIntact()?.ids ?? []), ...(this.#ids ?? [])])
    known.delete(foreignId)
    const ids = [...known.set(foreignId, ownId)].slice(-MAX_IMAGES)
    this.#ids = new Map(ids)
    this.#file.writeIfPossible({ ids })
  }
}
