import { isLoopback, splitAddress } from '../../protocol/addresses.js'
import { contentHash } from '../../protocol/hash.js'
import { Cache, DEFAULT_CACHE_GB } from '../../protocol/home/cache.js'
import { Login } from '../../protocol/home/home.js'
import type { Engine } from '../../protocol/images/engine.js'
import { MAX_INLINE_CODE_BYTES, PROTOCOL_VERSION, TIMING } from '../../protocol/limits.js'
import { type BlobSource, serveBlobs } from '../../protocol/mesh/blobs.js'
import { firstContact, keyWasRejected, unreachableError } from '../../protocol/mesh/contact.js'
import { Mesh } from '../../protocol/mesh/mesh.js'
import { IMAGES, LEASE_AT_OWNER } from '../../protocol/mesh/protocols.js'
import { Waker } from '../../protocol/mesh/waker.js'
import type { NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'
import type { Presence } from '../../protocol/messages/membership.js'
import type { Invite } from '../../protocol/token.js'
import { buildManifest } from '../packages/manifest.js'
import { resolveImage } from './image.js'
import type { Emit, JobRequest } from './messages.js'
import { type LeaseChannel, OwnedJob } from './owned-job.js'
import { Roster } from './roster.js'

/** The mesh as a client joins it: dialing out only. Multicast is of no use for a mesh that is all on this machine. */
export async function openClientMesh(
  { key, addresses }: Invite,
  mdnsAllowed: boolean
): Promise<{ mesh: Mesh; mdns: boolean }> {
  const mdns =
    mdnsAllowed && !(addresses.length > 0 && addresses.every(address => isLoopback(splitAddress(address).host)))
  return { mesh: await Mesh.create({ key, addresses, mdns }), mdns }
}

/** This process's connection to one mesh, which all its jobs on that mesh share. */
export class ClientMesh {
  readonly #jobs = new Map<string, OwnedJob>()
  /** What nodes may ask for, by job and then by hash. */
  readonly #blobs = new Map<string, Map<string, () => BlobSource | undefined>>()
  /** By job: the image of this machine that it runs in. No other is given out. */
  readonly #images = new Map<string, { id: string; engine: Engine }>()
  readonly #cache: Cache

  static async connect(invite: Invite, mdnsAllowed: boolean, home: string): Promise<ClientMesh> {
    const { mesh, mdns } = await openClientMesh(invite, mdnsAllowed)
    const client = new ClientMesh(mesh, mdns, new Waker(mesh, home, invite.key), home)
    await mesh.handle<NodeMessage, OwnerMessage>(LEASE_AT_OWNER, channel => client.#route(channel))
    await serveBlobs(mesh, hash => [...client.#blobs.values()].find(blobs => blobs.has(hash))?.get(hash)!(), 1)
    await serveBlobs(
      mesh,
      id => [...client.#images.values()].find(image => image.id === id)?.engine.source(id),
      1,
      IMAGES
    )
    mesh.on('linked', () => new Login(home).rememberPeers(invite.key, mesh.nodeAddresses()))
    await mesh.start()
    return client
  }

  private constructor(
    private readonly mesh: Mesh,
    private readonly mdns: boolean,
    private readonly waker: Waker,
    home: string
  ) {
    this.#cache = new Cache(home, { maxGb: DEFAULT_CACHE_GB, shared: true })
  }

  /** Rejects if the job cannot run. Resolves to undefined if it was cancelled before it began. */
  async start(
    jobId: string,
    request: JobRequest,
    emit: Emit,
    { ownNode, isCancelled }: { ownNode: Presence | undefined; isCancelled: () => boolean }
  ): Promise<OwnedJob | undefined> {
    const { target, code, packageDirs, loadedBy, patienceMs, ...terms } = request
    const roster = new Roster(this.mesh, { ...terms, patienceMs }, this.waker, text =>
      emit(jobId, { type: 'notice', text })
    )
    const findNodes = async (): Promise<Awaited<ReturnType<typeof resolveImage>> | undefined> => {
      await this.#reach(target.mesh?.addresses ?? [], terms.grow)
      // Its own gossip of what it has just found may come after we have judged it.
      if (ownNode) this.mesh.nodes.set(ownNode.peerId, ownNode)
      await roster.confirmFit()
      return terms.spec.image && resolveImage(this.mesh, terms.spec.image.name)
    }
    const [manifest, { image, engine } = {}] = await Promise.all([
      packageDirs.length > 0 ? buildManifest(packageDirs, loadedBy, this.#cache) : undefined,
      findNodes()
    ])
    if (isCancelled()) return undefined

    const spec = { ...request.spec, code: { hash: contentHash(code), bytes: code.length }, manifest, image }
    const archives = manifest?.packages.map(one => one.archive.hash) ?? []
    const unpins = archives.map(hash => this.#cache.pin(hash))
    const blobs = new Map(archives.map(hash => [hash, (): BlobSource | undefined => this.#cache.source(hash)]))
    this.#blobs.set(
      jobId,
      blobs.set(spec.code.hash, () => ({ bytes: code.length, read: () => [code] }))
    )

    const inlineCode = code.length <= MAX_INLINE_CODE_BYTES ? code : undefined
    const plan = { ...terms, jobId, owner: this.mesh.peerId, protocol: PROTOCOL_VERSION, spec, inlineCode }
    if (engine) this.#images.set(jobId, { id: image!.copy!.id, engine })
    const environment = contentHash([...archives, ...(image ? [image.copy?.id ?? image.name] : [])].join())
    const job = new OwnedJob(this.mesh, plan, roster, emit, environment)
    this.#jobs.set(jobId, job)
    this.mesh.dialer.resume()
    void job.finished.then(() => {
      this.#jobs.delete(jobId)
      this.#blobs.delete(jobId)
      this.#images.delete(jobId)
      for (const unpin of unpins) unpin()
      if (this.#jobs.size === 0) this.mesh.dialer.pause()
    })
    return job
  }

  async #reach(addresses: string[], mayWait: boolean): Promise<void> {
    this.mesh.dialer.seed(addresses)
    this.mesh.dialer.resume()
    const met = await firstContact(this.mesh, this.mdns)
    if (!met && (!mayWait || keyWasRejected(this.mesh))) throw unreachableError(this.mesh)
  }

  #route(channel: LeaseChannel): void {
    const patience = setTimeout(() => channel.abort(), TIMING.leaseMs)
    channel.listen({
      onMessage: message => {
        clearTimeout(patience)
        const job = message.type === 'attach' ? this.#jobs.get(message.jobId) : undefined
        if (job) job.accept(channel, message)
        else void channel.closeWith({ type: 'revoke', reason: 'ended' })
      }
    })
  }
}
