import type { NamedPath, PathOwners } from '../protocol/messages/worker.js'
import type { Call } from './call.js'

interface OfCall {
  /** By volume and path. */
  paths: Map<string, NamedPath>
  hasFailed: boolean
}

/** The paths in volumes that each call has asked for or written to, from which its node tells whose a change is. */
export class NamedPaths {
  /** Invariant: a call is here from before its first write until its node has dealt with its files. */
  readonly #byCall = new Map<Call, OfCall>()

  begin(call: Call): void {
    this.#byCall.set(call, { paths: new Map(), hasFailed: false })
  }

  note(call: Call | undefined, volume: string, path: string, isWritten: boolean): void {
    const paths = call && this.#byCall.get(call)?.paths
    const key = `${volume}/${path}`
    if (isWritten || !paths?.has(key)) paths?.set(key, [volume, path, isWritten])
  }

  noteFailure(call: Call): void {
    const ofCall = this.#byCall.get(call)
    if (ofCall) ofCall.hasFailed = true
  }

  end(call: Call): void {
    this.#byCall.delete(call)
  }

  of(call: Call | undefined): NamedPath[] {
    const paths = call && this.#byCall.get(call)?.paths
    return [...(paths?.values() ?? [])]
  }

  /** Calls that have failed count as one, since all of their files are to be undone. */
  ownersFor(call: Call | undefined, succeeded: boolean): PathOwners & { hasNeighbours: boolean } {
    const own: OfCall[] = []
    const others: OfCall[] = []
    for (const [one, ofCall] of this.#byCall) {
      const isOwn = one === call || (!succeeded && ofCall.hasFailed)
      const side = isOwn ? own : others
      side.push(ofCall)
    }
    const pathsOf = (calls: OfCall[]): NamedPath[] => calls.flatMap(({ paths }) => [...paths.values()])
    return { own: pathsOf(own), others: pathsOf(others), hasNeighbours: others.length > 0 }
  }
}
