import type { NamedPath, PathOwners } from '../../protocol/messages/worker.js'
import { ownerOfPaths } from './path-owner.js'
import type { View } from './view.js'

/** What was changed in a worker's views when a call asked, until the worker has said whose each change is. */
export class Looks {
  readonly #byId = new Map<number, Map<View, Set<string>>>()
  #lastId = 0

  async begin(views: View[], own: NamedPath[]): Promise<number> {
    this.#lastId++
    const id = this.#lastId
    const found = new Map<View, Set<string>>()
    this.#byId.set(id, found)
    for (const view of views) {
      const named = own.filter(([volume]) => volume === view.listing.volume).map(([, path]) => path)
      found.set(view, await view.look(named))
    }
    return id
  }

  ownerIn(view: View, ask: PathOwners & { succeeded?: boolean }): ReturnType<typeof ownerOfPaths> {
    // A view that has been opened since the look has nothing of this call's.
    const looked = ask.beside && (this.#byId.get(ask.beside.look)?.get(view) ?? new Set<string>())
    return ownerOfPaths(view.listing.volume, ask, looked)
  }

  end(id: number | undefined): void {
    if (id === undefined) return
    for (const [view, paths] of this.#byId.get(id) ?? []) view.endLook(paths)
    this.#byId.delete(id)
  }

  endAll(): void {
    for (const id of [...this.#byId.keys()]) this.end(id)
  }
}
