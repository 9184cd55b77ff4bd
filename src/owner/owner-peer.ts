import { Cache, DEFAULT_CACHE_GB } from '../machine/home/cache.js'
import { Login } from '../machine/home/home.js'
import { serveBlobs } from '../mesh/blobs.js'
import { allContacts, firstContact, keyWasRejected, unreachableError } from '../mesh/contact.js'
import { Mesh } from '../mesh/mesh.js'
import { IMAGES, LEASE_AT_OWNER } from '../mesh/protocols.js'
import { COMMITS, ENVIRONMENTS, OWNERS, PROJECTS, Unanswered } from '../mesh/requests.js'
import { Waker } from '../mesh/waker.js'
import { isOnLoopback } from '../protocol/addresses.js'
import { JobCancelledError, JobNotFoundError } from '../protocol/errors.js'
import { contentHash } from '../protocol/hash.js'
import type { BlobSource } from '../protocol/messages/blob.js'
import type { Manifest, NodeMessage, OwnerMessage } from '../protocol/messages/lease.js'
import type { Needs } from '../protocol/messages/membership.js'
import type { JobRequest, Notify } from '../protocol/messages/orders.js'
import type { Terms } from '../protocol/messages/queue.js'
import { slotsOn } from '../protocol/needs.js'
import type { Invite } from '../protocol/token.js'
import type { JobPlan } from '../scheduler/owner/state.js'
import { type EnvironmentOffer, EnvironmentOffers } from '../volumes/environments/offers.js'
import type { ProjectOffer } from '../volumes/project/offer.js'
import { serveContent } from '../volumes/transfer/content.js'
import { VolumeMesh } from '../volumes/transfer/volume-mesh.js'
import { BriefJobs } from './job/brief-jobs.js'
import { Entrance } from './job/entrance.js'
import { buildImage } from './job/image-build.js'
import { type ResolvedImage, resolveImage } from './job/image.js'
import { type Callers, OwnedJob } from './job/owned-job.js'
import { type Attach, type LeaseChannel, Reception } from './job/reception.js'
import { Roster, type RosterTerms } from './job/roster.js'
import { buildManifest } from './packages/manifest.js'
import { offerEnvironment } from './python/environment.js'
import { TraceSender } from './trace/sender.js'

/** The mesh as a script or a command joins it: dialing out only. `home` remembers the nodes met, for when others have left. */
export async function openDialingMesh(
  { key, addresses }: Invite,
  mdnsAllowed: boolean,
  home: string
): Promise<{ mesh: Mesh; mdns: boolean }> {
  // Multicast is of no use for a mesh that is all on this machine.
  const isAllOnThisMachine = addresses.length > 0 && addresses.every(isOnLoopback)
  const mdns = mdnsAllowed && !isAllOnThisMachine
  const mesh = await Mesh.create({ key, addresses, mdns })
  mesh.on('linked', () => new Login(home).rememberPeers(key, mesh.nodeAddresses()))
  return { mesh, mdns }
}

/** A function whose code, packages and image nodes may fetch from this peer, until `release`. */
export interface Offered {
  terms: Terms
  roster: Roster
  /** Stands for the content of its packages and image. */
  environment: string
  /** Likewise for the request's `formerPackageDirs`. */
  formerEnvironment?: string
  /** No node may have its image yet. */
  hasOwnImage: boolean
  /** Given if this peer lends a Python environment for it. */
  lent?: EnvironmentOffer
  release(): void
}

/** What nodes may fetch for one offered function. */
interface Loan {
  /** By hash: its code, and the archives of its packages. */
  blobs: Map<string, () => BlobSource | undefined>
  /** No other image of this machine is given out. */
  image: ResolvedImage['own']
}

/** One peer's side of a mesh as an owner of jobs: a script's, or a node's for its workers and queues. */
export class OwnerPeer {
  readonly volumes: VolumeMesh
  readonly traceSender: TraceSender
  readonly entrance: Entrance
  readonly reception = new Reception({
    onAttach: (channel, attach, isPresumed) => this.#route(channel, attach, isPresumed),
    nameIfFree: peerId => {
      const node = this.mesh.nodes.get(peerId)
      return this.#jobs.size === 1 && node?.state === 'working' ? node.name : undefined
    }
  })
  /** By id, until each has finished. A queue's later job replaces its earlier one. */
  readonly #jobs = new Map<string, OwnedJob>()
  readonly #loans = new Set<Loan>()
  readonly #environments: EnvironmentOffers
  readonly #brief = new BriefJobs()
  /** How many jobs and questions need the mesh. A script dials while there are any. */
  #users = 0

  static async connect(invite: Invite, mdnsAllowed: boolean, home: string): Promise<OwnerPeer> {
    const { mesh, mdns } = await openDialingMesh(invite, mdnsAllowed, home)
    const cache = new Cache(home, { maxGb: DEFAULT_CACHE_GB, shared: true })
    const peer = new OwnerPeer(mesh, new Waker(mesh, home, invite.key), cache, { mdns, addresses: invite.addresses })
    await peer.listen()
    await serveBlobs(mesh, hash => peer.blob(hash), 1)
    await serveContent(mesh, peer.volumes)
    await serveBlobs(mesh, id => peer.#image(id), 1, IMAGES)
    await mesh.start()
    return peer
  }

  /** `dialing` is for a script, which looks for nodes only while it needs them. */
  constructor(
    readonly mesh: Mesh,
    readonly waker: Waker,
    private readonly cache: Cache,
    readonly dialing?: { mdns: boolean; addresses: string[] }
  ) {
    this.volumes = new VolumeMesh(mesh)
    this.#environments = new EnvironmentOffers(this.volumes)
    this.entrance = new Entrance(mesh)
    this.traceSender = new TraceSender(mesh)
  }

  async listen(): Promise<void> {
    await this.mesh.handle<NodeMessage, OwnerMessage>(LEASE_AT_OWNER, channel => this.reception.hold(channel))
    await OWNERS.answer(this.mesh, {
      cancel: ({ id }) => {
        const job = this.#jobs.get(id)
        // A queue is not its owner's to end: its jobs are cancelled one by one.
        if (!job?.isOwnerFor({})) throw new JobNotFoundError(`job ${id} has ended.`)
        job.fail(new JobCancelledError('the job was cancelled from a dashboard.'))
        return {}
      }
    })
    await PROJECTS.answer(this.mesh, {
      shares: ask => this.#projectOf(ask).shares(ask),
      snapshot: ask => this.#projectOf(ask).latest(ask),
      holds: (ask, { peerId }) => {
        this.#projectOf(ask).noteHeld(peerId, ask)
        return {}
      },
      locate: (ask, { peerId, signal }) => this.#projectOf(ask).locate(peerId, ask, signal),
      got: ask => {
        this.#projectOf(ask).turns.end(ask.turn, ask.hashes)
        return {}
      },
      receive: (ask, { peerId, signal }) => this.#projectOf(ask).receive(peerId, ask, signal)
    })
    await ENVIRONMENTS.answer(this.mesh, this.#environments.handlers)
    await COMMITS.answer(this.mesh, {
      commit: async ({ jobId, epoch, changes }, { peerId }) => {
        const job = this.#jobs.get(jobId)
        if (!job) throw new Unanswered('this peer does not own the job')
        await job.commit(peerId, epoch, changes)
        return {}
      }
    })
  }

  blob(hash: string): BlobSource | undefined {
    const loan = [...this.#loans].find(({ blobs }) => blobs.has(hash))
    return loan?.blobs.get(hash)?.()
  }

  /** Lets nodes fetch these bytes, until the returned function is called. */
  lend(hash: string, pieces: Uint8Array[]): () => void {
    const bytes = pieces.reduce((sum, piece) => sum + piece.length, 0)
    return this.#addLoan({ blobs: new Map([[hash, () => ({ bytes, read: () => pieces })]]), image: undefined })
  }

  async countSlots(needs: Needs): Promise<number> {
    await this.reach()
    await allContacts(this.mesh)
    return this.mesh.everyNode().reduce((sum, node) => sum + slotsOn(node, needs), 0)
  }

  /** Keeps a script dialing until the returned function is called. */
  stayConnected(): () => void {
    if (!this.dialing) return () => {}
    this.#users++
    if (this.#users === 1) this.mesh.dialer.resume()
    return () => {
      this.#users--
      if (this.#users === 0) this.mesh.dialer.pause()
    }
  }

  /** Throws unless some node answers, or the caller would wait for one. */
  async reach(mayWait = false): Promise<void> {
    if (!this.dialing) return
    this.mesh.dialer.seed(this.dialing.addresses)
    this.mesh.dialer.resume()
    const met = await firstContact(this.mesh, this.dialing.mdns)
    if (met) return
    const isWorthWaiting = mayWait && !keyWasRejected(this.mesh)
    if (!isWorthWaiting) throw unreachableError(this.mesh)
  }

  roster(terms: RosterTerms, notify: (text: string) => void): Roster {
    return new Roster(this.mesh, terms, this.waker, notify)
  }

  /** Rejects if no node could run the function. `onBuild` is told if its image has to be built. */
  async offer(
    {
      terms: given,
      code,
      packageDirs,
      formerPackageDirs,
      installation,
      imageSteps,
      loadedBy,
      patienceMs,
      target
    }: JobRequest,
    notify: Notify,
    onBuild = notify
  ): Promise<Offered> {
    const roster = this.roster({ ...given, patienceMs }, notify)
    const findNodes = async (): Promise<Partial<ResolvedImage>> => {
      await this.reach(given.grow)
      await roster.confirmFit()
      const { image } = given.spec
      const isSettled = !image || image.copy !== undefined
      if (isSettled) return { image }
      const base = await resolveImage(this.mesh, image.name, this.dialing && { notify })
      if (!imageSteps) return base
      const endLoan = this.#addLoan({ blobs: new Map(), image: base.own })
      return buildImage(this.mesh, { base: base.image, steps: imageSteps }, given.needs, onBuild).finally(endLoan)
    }
    const pack = (dirs: string[]): Manifest | Promise<Manifest> | undefined => {
      if (given.spec.manifest) return given.spec.manifest
      return dirs.length > 0 ? buildManifest(dirs, new Map(loadedBy), this.cache) : undefined
    }
    const [manifest, { image, own }] = await Promise.all([pack(packageDirs), findNodes()])
    const formerManifest = formerPackageDirs && (await pack(formerPackageDirs))
    const { imports } = given.spec
    const lender = { peerId: this.mesh.peerId, offers: this.#environments, home: target.home, cache: this.cache }
    const python = installation && imports && (await offerEnvironment(installation, imports, lender))
    const environment = python?.spec ?? given.spec.environment
    const spec = { ...given.spec, code: { hash: contentHash(code), bytes: code.length }, manifest, image, environment }
    const archivesOf = (packed: Manifest | undefined): string[] => packed?.packages.map(one => one.archive.hash) ?? []
    const archives = archivesOf(manifest)
    const unpins = archives.map(hash => this.cache.pin(hash))
    const blobs: Loan['blobs'] = new Map(archives.map(hash => [hash, () => this.cache.source(hash)]))
    blobs.set(spec.code.hash, () => ({ bytes: code.length, read: () => [code] }))
    const endLoan = this.#addLoan({ blobs, image: own })
    const environmentOf = (hashes: string[]): string =>
      contentHash((image ? [...hashes, image.copy?.id ?? image.name] : hashes).join())
    return {
      terms: { ...given, spec },
      roster,
      environment: environmentOf(archives),
      formerEnvironment: formerPackageDirs && environmentOf(archivesOf(formerManifest)),
      hasOwnImage: own !== undefined,
      lent: python?.offer,
      release: () => {
        python?.offer.release()
        endLoan()
        for (const unpin of unpins) unpin()
      }
    }
  }

  own(plan: JobPlan, roster: Roster, callers: Callers): OwnedJob {
    const job = new OwnedJob(this, { ...plan, briefOn: this.#brief.nodeFor(plan) }, roster, callers)
    const letGo = this.stayConnected()
    this.#jobs.set(plan.jobId, job)
    void job.ended.then(() => this.#brief.note(plan, job.effort))
    void job.finished.then(() => {
      if (this.#jobs.get(plan.jobId) === job) this.#jobs.delete(plan.jobId)
      letGo()
    })
    return job
  }

  #addLoan(loan: Loan): () => void {
    this.#loans.add(loan)
    return () => void this.#loans.delete(loan)
  }

  #projectOf({ jobId }: { jobId: string }): ProjectOffer {
    const project = this.#jobs.get(jobId)?.project
    if (!project) throw new Unanswered('this peer offers no folder for the job')
    return project
  }

  #image(id: string): Promise<BlobSource | undefined> | undefined {
    const loan = [...this.#loans].find(({ image }) => image?.id === id)
    return loan?.image?.engine.source(id)
  }

  #route(channel: LeaseChannel, attach: Attach, isPresumed: boolean): void {
    const job = this.#jobs.get(attach.jobId)
    if (job?.isOwnerFor(attach)) job.accept(channel, attach, isPresumed)
    // A queue's work may be going on under another term, so the node is told nothing.
    else if (attach.term) channel.abort()
    else void channel.closeWith({ type: 'revoke', reason: 'ended' })
  }
}
