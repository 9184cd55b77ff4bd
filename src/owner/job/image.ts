import { debugFor } from '../../base/debug.js'
import { Engine } from '../../machine/docker-engine.js'
import { allContacts } from '../../mesh/contact.js'
import { lookUpImage } from '../../mesh/image-lookup.js'
import type { Mesh } from '../../mesh/mesh.js'
import { MIB } from '../../protocol/limits.js'
import type { Fetching, ImageCopy, JobImage } from '../../protocol/messages/lease.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { describePulls, type ImagePull } from '../../protocol/messages/progress.js'

const debug = debugFor('owner')

const NOTICE_EVERY_MS = 10_000
/** Smaller packages come too soon for a line of their own. */
const LEAST_NOTICED_BYTES = 256 * MIB

export interface ResolvedImage {
  image: JobImage
  /** Given when the image is this machine's: the engine that has it, and its id there. */
  own?: { id: string; engine: Engine }
}

async function findOnThisMachine(name: string): Promise<{ copy: ImageCopy; engine: Engine } | undefined> {
  const engine = await Engine.connect().catch(debug.swallow('no engine here to look for the image %s in', name))
  const copy = await engine?.find(name).catch(debug.swallow('cannot look for the image %s on this machine', name))
  return engine && copy && { copy, engine }
}

/**
 * Settles which image a name stands for, so that no node runs an older one: this machine's, or else the newest on any
 * node. If nobody has one, each node pulls it.
 */
export async function resolveImage(mesh: Mesh, name: string, isScript: boolean): Promise<ResolvedImage> {
  const nodes = (): Presence[] => mesh.everyNode().filter(node => node.runtimes.includes('docker'))
  const runsSomewhere = (copy: ImageCopy): boolean =>
    nodes().length === 0 || nodes().some(node => node.arch === copy.arch)
  const here = isScript ? await findOnThisMachine(name) : undefined
  if (here && runsSomewhere(here.copy))
    return { image: { name, copy: here.copy }, own: { id: here.copy.id, engine: here.engine } }
  await allContacts(mesh)
  const answers = await Promise.all(
    nodes().map(async ({ peerId }) => ({ holder: peerId, copy: await lookUpImage(mesh, peerId, name) }))
  )
  const held = answers.flatMap(({ holder, copy }) => (copy && runsSomewhere(copy) ? [{ name, holder, copy }] : []))
  const [newest] = held.sort((a, b) => b.copy.createdMs - a.copy.createdMs)
  return { image: newest ?? { name } }
}

/** Which nodes are fetching a job's image or packages. */
export class Pulls {
  readonly #byPeer = new Map<string, ImagePull>()
  /** When the last notice was given. */
  #saidAtMs = -Infinity

  constructor(private readonly notify: (text: string) => void) {}

  update(peerId: string, node: string, { from, what, bytes, totalBytes, finished }: Fetching): void {
    if (finished) {
      this.#byPeer.delete(peerId)
      return
    }
    this.#byPeer.set(peerId, { node, from, ...(what && { what }), bytes, totalBytes })
    const isSmall = what !== undefined && from === 'mesh' && totalBytes < LEAST_NOTICED_BYTES
    if (isSmall || performance.now() - this.#saidAtMs < NOTICE_EVERY_MS) return
    this.#saidAtMs = performance.now()
    this.notify(`${describePulls([...this.#byPeer.values()])}.`)
  }

  current(hasLease: (peerId: string) => boolean): ImagePull[] {
    for (const peerId of this.#byPeer.keys()) if (!hasLease(peerId)) this.#byPeer.delete(peerId)
    return [...this.#byPeer.values()]
  }
}
