import { debugFor } from '../../base/debug.js'
import { Engine } from '../../machine/docker-engine.js'
import { NoEngineError } from '../../machine/docker-sockets.js'
import { allContacts } from '../../mesh/contact.js'
import { lookUpImage } from '../../mesh/image-lookup.js'
import type { Mesh } from '../../mesh/mesh.js'
import { messageOf } from '../../protocol/errors.js'
import { MIB } from '../../protocol/limits.js'
import type { Fetching, ImageCopy, JobImage } from '../../protocol/messages/lease.js'
import type { Presence } from '../../protocol/messages/membership.js'
import type { Notify } from '../../protocol/messages/orders.js'
import { describePulls, type ImagePull } from '../../protocol/messages/progress.js'

const debug = debugFor('owner')

const NOTICE_EVERY_MS = 10_000
/** Smaller packages come too soon for a line of their own. */
const LEAST_NOTICED_BYTES = 256 * MIB

/** So that a loop of maps says it once. */
let lastWarning: string | undefined

export interface ResolvedImage {
  image: JobImage
  /** Given when the image is this machine's: the engine that has it, and its id there. */
  own?: { id: string; engine: Engine }
}

/** A machine may well have no engine. One that cannot be asked may have a newer image than the nodes', so that is said. */
async function findOnThisMachine(
  name: string,
  notify: Notify
): Promise<{ copy: ImageCopy; engine: Engine } | undefined> {
  const warn = (why: string): void => {
    const text = `this machine's Docker cannot be asked for ${name}: ${why}. The job may get another image of that name.`
    if (text !== lastWarning) notify(text)
    lastWarning = text
  }
  try {
    const engine = await Engine.connect()
    if (engine.remoteContext) warn(`the context ${engine.remoteContext} is on another machine`)
    const copy = await engine.find(name)
    return copy && { copy, engine }
  } catch (error) {
    debug('cannot look for the image %s on this machine: %s', name, error)
    const hasNone = error instanceof NoEngineError && error.fault === 'absent'
    if (!hasNone) warn(messageOf(error))
    return undefined
  }
}

/**
 * Settles which image a name stands for, so that no node runs an older one: this machine's, or else the newest on any
 * node. If nobody has one, each node pulls it.
 */
export async function resolveImage(mesh: Mesh, name: string, script?: { notify: Notify }): Promise<ResolvedImage> {
  const nodes = (): Presence[] => mesh.everyNode().filter(node => node.runtimes.includes('docker'))
  const runsSomewhere = (copy: ImageCopy): boolean =>
    nodes().length === 0 || nodes().some(node => node.arch === copy.arch)
  const here = script && (await findOnThisMachine(name, script.notify))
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
