// A node that is leaving gives its files to nodes that stay.
import { forEachLimit } from '../../base/async.js'
import { debugFor } from '../../base/debug.js'
import { counted, listed } from '../../base/format.js'
import { Unanswered } from '../../mesh/requests.js'
import { messageOf } from '../../protocol/errors.js'
import { tagOf } from '../../protocol/messages/volume.js'
import { bytesOf, COPIES, dutyFor, keepersAfterLeaving } from '../duties.js'
import { batchesOf } from '../files/batches.js'
import type { Catalogue } from '../store/catalogue.js'
import { offerAround, stayingNodes } from '../transfer/replicas.js'
import { type Kept, keptIn, newsOfMove, type UpkeepParts, withReplicas } from './parts.js'

const debug = debugFor('volume')

const BATCHES_AT_ONCE = 2

export interface Leaving {
  /** Aborted when the time is up. */
  signal: AbortSignal
  isForGood: boolean
  /** With what is still to be passed on. */
  onProgress(left: { files: number; bytes: number }): void
}

interface Load {
  catalogue: Catalogue
  isHistory: boolean
  versions: Kept[]
}

export class HandOver {
  /** For each version that this node has to pass on: the tags of the nodes that stay and are known to have it. */
  readonly #holders = new Map<Kept, string[]>()
  /** The same versions by volume, time and path, since one that has been moved is another object. */
  readonly #takenOn = new Set<string>()
  /** Why a node has not taken what it was offered. */
  #failure: Error | undefined

  constructor(
    private readonly parts: UpkeepParts,
    private readonly leaving: Leaving
  ) {}

  /** Resolves to sentences on what is left with too few copies. It never rejects. */
  run(): Promise<string[]> {
    return this.#run().catch((error: unknown) => [`The files of volumes could not be handed over: ${messageOf(error)}`])
  }

  async #run(): Promise<string[]> {
    const { signal } = this.leaving
    const timeIsUp = new Promise<void>(resolve => signal.addEventListener('abort', () => resolve()))
    if (!signal.aborted) await Promise.race([this.#catchUp(), timeIsUp])
    const loads: Load[] = []
    // Files keep coming from calls that finish, and from other nodes that are leaving.
    for (let more = this.#newLoads(); more.length > 0; more = this.#newLoads()) {
      loads.push(...more)
      if (!signal.aborted) await Promise.race([this.#passAllOn(more), timeIsUp])
    }
    this.leaving.onProgress({ files: 0, bytes: 0 })
    return this.#report(loads)
  }

  async #passAllOn(loads: Load[]): Promise<void> {
    const all = loads.flatMap(load => load.versions)
    const left = { files: all.length, bytes: bytesOf(all.map(version => version.file)) }
    await forEachLimit(loads, BATCHES_AT_ONCE, async load => {
      if (this.leaving.signal.aborted || this.#stayers().length === 0) return
      this.leaving.onProgress({ ...left })
      await this.#passOn(load).catch((error: Error) => {
        debug('volume %s: cannot hand %d files over: %s', load.catalogue.volume, load.versions.length, error)
        this.#failure ??= error
      })
      left.files -= load.versions.length
      left.bytes -= bytesOf(load.versions.map(version => version.file))
    })
  }

  /** This node's own presence may not say yet that it is leaving. */
  #stayers(): string[] {
    const { volumes } = this.parts
    return stayingNodes(volumes).filter(peerId => peerId !== volumes.mesh.peerId)
  }

  /** Both ways, since this node may be the only one that knows of a commit. */
  async #catchUp(): Promise<void> {
    const { volumes, catalogues } = this.parts
    const exchange = async (peerId: string): Promise<void> => {
      await catalogues.pullAll(peerId)
      await volumes.ask(peerId, 'pull', {})
    }
    const stayers = this.#stayers()
    await Promise.all(stayers.map(peerId => exchange(peerId).catch(debug.swallow('cannot catch up with %s', peerId))))
  }

  /** In batches, the most urgent first: files before history, and those with no other copy before those with one. */
  #newLoads(): Load[] {
    const loads: Load[] = []
    for (const isHistory of [false, true]) {
      const all = this.parts.catalogues.all().map(catalogue => ({ catalogue, own: this.#takeOn(catalogue, isHistory) }))
      for (let copies = 0; copies < COPIES; copies++) {
        for (const { catalogue, own } of all) {
          const due = own.filter(version => this.#holders.get(version)?.length === copies)
          for (const versions of batchesOf(due, ({ file }) => file.bytes))
            loads.push({ catalogue, isHistory, versions })
        }
      }
    }
    return loads
  }

  /** The versions that need this node's copy, and that it has not taken on before. */
  #takeOn(catalogue: Catalogue, isHistory: boolean): Kept[] {
    const { store, attendance } = this.parts
    const staying = this.#stayers().map(tagOf)
    const around = { self: attendance.self, isPresent: (tag: string) => staying.includes(tag), isLost: () => false }
    const own: Kept[] = []
    for (const version of keptIn(catalogue, isHistory)) {
      const { hash, keepers } = version.file
      const key = `${catalogue.volume} ${version.time} ${version.path}`
      const isNeeded = store.sizes.has(hash) && dutyFor(keepers, true, around) !== 'none'
      if (!isNeeded || this.#takenOn.has(key)) continue
      this.#takenOn.add(key)
      this.#holders.set(version, keepers.filter(around.isPresent))
      own.push(version)
    }
    return own
  }

  async #passOn({ catalogue, isHistory, versions }: Load): Promise<void> {
    const { volumes, attendance } = this.parts
    const { signal, isForGood } = this.leaving
    const { volume } = catalogue
    const stayers = this.#stayers().filter(peerId => !volumes.isSilent(peerId))
    // A node that is listed may have lost its copy.
    const listedNodes = stayers.filter(peerId => versions.some(({ file }) => file.keepers.includes(tagOf(peerId))))
    const hashes = versions.map(({ file }) => file.hash)
    const holdings = [...(await volumes.holdings(listedNodes, hashes, signal))]
    signal.throwIfAborted()
    const files = versions.map(version => {
      const holders = holdings.filter(([, held]) => held.has(version.file.hash)).map(([peerId]) => tagOf(peerId))
      const keepers = version.file.keepers.filter(tag => holders.includes(tag))
      // `offerAround` adds to this very list.
      this.#holders.set(version, keepers)
      return withReplicas(version, keepers)
    })
    const failures = await offerAround({ volumes, volume, preferred: () => [], signal, isHistory }, files, stayers)
    if (!isHistory) this.#failure ??= [...failures.values()][0]
    const news = files.flatMap(({ version, file }) => {
      const before = version.file.keepers
      const keepers = keepersAfterLeaving(before, file.keepers, attendance.self, isForGood)
      return keepers.every(tag => before.includes(tag)) ? [] : [newsOfMove(catalogue, version, keepers)]
    })
    await volumes.spread(volume, news, signal)
  }

  #report(loads: Load[]): string[] {
    const having = (copies: number, isHistory: boolean): Kept[] =>
      loads
        .filter(load => load.isHistory === isHistory)
        .flatMap(load => load.versions)
        .filter(version => this.#holders.get(version)?.length === copies)
    const stranded = having(0, false)
    const single = having(1, false)
    const strandedHistory = having(0, true)
    const tags = new Set(single.flatMap(version => this.#holders.get(version) ?? []))
    const holders = this.parts.volumes.nodes().filter(node => tags.has(tagOf(node.peerId)))
    const where = holders.length > 0 ? `, on ${listed(holders.map(node => node.name).sort())}` : ''
    const sentences: string[] = []
    if (stranded.length > 0)
      sentences.push(
        `No node that stays has a copy of ${counted(stranded.length, 'file')} of volumes, such as ${JSON.stringify(stranded[0]?.path)}: ${this.#why()}. Switch this machine on again to read them.`
      )
    if (single.length > 0)
      sentences.push(`Only one copy of ${counted(single.length, 'file')} stays in reach${where}: ${this.#why()}.`)
    if (strandedHistory.length > 0)
      sentences.push(
        `${counted(strandedHistory.length, 'earlier version')} of files cannot be restored while this machine is off.`
      )
    return sentences
  }

  #why(): string {
    const stayers = this.#stayers().length
    if (stayers === 0) return 'no other node is on and staying'
    if (this.leaving.signal.aborted) return 'the time to hand them over has run out'
    if (this.#failure instanceof Unanswered) return 'another node does not answer'
    if (this.#failure) return messageOf(this.#failure).replace(/\.?(\n.*)?$/s, '')
    return stayers < COPIES ? 'no second node stays' : 'another node does not answer'
  }
}
