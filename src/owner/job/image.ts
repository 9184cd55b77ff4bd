import { Engine } from '../../machine/docker-engine.js'
import { allContacts } from '../../mesh/contact.js'
import { lookUpImage } from '../../mesh/image-lookup.js'
import type { Mesh } from '../../mesh/mesh.js'
import type { Fetching, ImageCopy, JobImage } from '../../protocol/messages/lease.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { describePulls, type ImagePull } from '../../protocol/messages/progress.js'

const NOTICE_EVERY_MS = 10_000

/**
 * Settles which image a name stands for, so that no node runs an older one: this machine's, or else the newest on any
 * node. If nobody has one, each node pulls it. `engine` is given when it is this machine's.
 */
export async function resolveImage(
  mesh: Mesh,
  name: string,
  isScript: boolean
): Promise<{ image: JobImage; engine?: Engine }> {
  const nodes = (): Presence[] => mesh.everyNode().filter(node => node.runtimes.includes('docker'))
  const runsSomewhere = (copy: ImageCopy): boolean =>
    nodes().length === 0 || nodes().some(node => node.arch === copy.arch)
  const engine = isScript ? await Engine.connect().catch(() => undefined) : undefined
  const own = await engine?.find(name).catch(() => undefined)
  if (own && runsSomewhere(own)) return { image: { name, copy: own }, engine }
  await allContacts(mesh)
  const answers = await Promise.all(
    nodes().map(async ({ peerId }) => ({ name, holder: peerId, copy: await lookUpImage(mesh, peerId, name) }))
  )
  const held = answers.filter(({ copy }) => copy && runsSomewhere(copy))
  return { image: held.sort((a, b) => b.copy!.createdMs - a.copy!.createdMs)[0] ?? { name } }
}

/** Which nodes are fetching a job's image. */
export class Pulls {
  readonly #byPeer = new Map<string, ImagePull>()
  #saidAtMs = -Infinity

  constructor(private readonly notify: (text: string) => void) {}

  update(peerId: string, node: string, { from, bytes, totalBytes, finished }: Fetching): void {
    if (finished) return void this.#byPeer.delete(peerId)
    this.#byPeer.set(peerId, { node, from, bytes, totalBytes })
    if (performance.now() - this.#saidAtMs < NOTICE_EVERY_MS) return
    this.#saidAtMs = performance.now()
    this.notify(`${describePulls([...this.#byPeer.values()])}.`)
  }

  current(hasLease: (peerId: string) => boolean): ImagePull[] {
    for (const peerId of this.#byPeer.keys()) if (!hasLease(peerId)) this.#byPeer.delete(peerId)
    return [...this.#byPeer.values()]
  }
}
