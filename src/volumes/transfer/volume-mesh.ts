import { randomInt } from 'node:crypto'
import { getOrAdd, groupBy } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { retry } from '../../base/retry.js'
import { askForMembers, unnamedNode } from '../../mesh/members.js'
import type { Mesh } from '../../mesh/mesh.js'
import { type AnswerOf, type AskOf, Unanswered, VOLUMES } from '../../mesh/requests.js'
import { ConfigurationError, MeshUnreachableError } from '../../protocol/errors.js'
import { PROTOCOL_VERSION } from '../../protocol/limits.js'
import type { Presence } from '../../protocol/messages/membership.js'
import {
  type Changes,
  type Summary,
  tagOf,
  type Version,
  type VOLUME_REQUESTS
} from '../../protocol/messages/volume.js'
import { rendezvousOrder, newId } from '../../protocol/queues/ids.js'
import { batchesOf } from '../files/batches.js'
import type { HeldSource, Source } from '../files/chunks.js'
import { COPIES } from '../duties.js'
import { type Clash, currentOf, type Entry, hasRival, headsOf, merged, versionsFor } from '../versions.js'
import type { Provider } from './content.js'
import { describeClash, describeConflicts } from './words.js'

const debug = debugFor('volume')

/** A frozen node stays linked for about this long after it first fails to answer. */
const AVOID_SILENT_MS = 10_000
const RETRY_MS = 250
const PATIENCE_MS = 20_000
/** For what does not wait for a silent node. */
const BRIEF_PATIENCE_MS = 2000

type Op = keyof typeof VOLUME_REQUESTS
type Ask<Name extends Op> = AskOf<typeof VOLUME_REQUESTS, Name>
type Answer<Name extends Op> = AnswerOf<typeof VOLUME_REQUESTS, Name>

interface ListOptions {
  signal?: AbortSignal
  withHistory?: boolean
}

interface NodeListing {
  /** By path. */
  entries: Map<string, Entry>
  /** The nodes for which it speaks. */
  heard: Set<string>
}

/** Files that this peer gives out while it is putting them. */
export interface Loan {
  /** By hash. */
  sources: Map<string, Source | HeldSource>
  onSent?(hash: string, bytes: number): void
}

/** The volumes of a mesh, as any peer sees them: it reads their catalogues from nodes, and commits to all nodes. */
export class VolumeMesh implements Provider {
  readonly loans = new Set<Loan>()
  /** By peer id: a node that has left a request unanswered is not waited for until then. */
  readonly #silentUntilMs = new Map<string, number>()
  /** By tag: the names of the members that the nodes have told us of. */
  readonly #names = new Map<string, string>()

  constructor(readonly mesh: Mesh) {}

  /** The id of the folder that the nodes all mount, if they say so. Throws if they name different ones. */
  mountedFolder(): string | undefined {
    const [first, ...others] = this.mesh.everyNode().filter(node => node.mountedFolder)
    if (!first) return undefined
    const other = others.find(node => node.mountedFolder !== first.mountedFolder)
    if (!other) return first.mountedFolder
    throw new ConfigurationError(
      `${first.name} and ${other.name} both run with --nfs, but their --shared-dir is not the same folder.`
    )
  }

  /** Those that keep volumes. */
  nodes(): Presence[] {
    return this.mesh.everyNode().filter(node => node.protocol === PROTOCOL_VERSION && !node.mountedFolder)
  }

  isSilent(peerId: string): boolean {
    return performance.now() < (this.#silentUntilMs.get(peerId) ?? 0)
  }

  noteSilent(peerId: string): void {
    if (this.mesh.nodes.has(peerId)) this.#silentUntilMs.set(peerId, performance.now() + AVOID_SILENT_MS)
  }

  /** Silent ones last. */
  answeringFirst(peerIds: string[]): string[] {
    return peerIds.toSorted((a, b) => Number(this.isSilent(a)) - Number(this.isSilent(b)))
  }

  find(hash: string): Source | HeldSource | undefined {
    return [...this.loans].find(loan => loan.sources.has(hash))?.sources.get(hash)
  }

  onSent(hash: string, bytes: number): void {
    for (const loan of this.loans) if (loan.sources.has(hash)) loan.onSent?.(hash, bytes)
  }

  async ask<Name extends Op>(peerId: string, op: Name, ask: Ask<Name>, signal?: AbortSignal): Promise<Answer<Name>> {
    try {
      const answer = await VOLUMES.request(this.mesh, peerId, op, ask, signal)
      this.#silentUntilMs.delete(peerId)
      return answer
    } catch (error) {
      signal?.throwIfAborted()
      if (error instanceof Unanswered) this.noteSilent(peerId)
      throw error
    }
  }

  /** What each node that answers has of the volume, or of all. */
  async summaries(
    volume: string | undefined,
    signal?: AbortSignal,
    patienceMs = PATIENCE_MS
  ): Promise<Map<string, Summary[]>> {
    return this.#persist(() => this.#askAll('summaries', { volume }, 1, signal), signal, patienceMs)
  }

  /**
   * The heads of each path at or under `under`, or `withHistory` all its versions. One node answers for all that it
   * has caught up with. One that has just woken may not have its links back, so any others are asked too.
   */
  async entries(volume: string, under: string, options: ListOptions = {}): Promise<Entry[]> {
    const inOrder = (): string[] =>
      this.answeringFirst(
        rendezvousOrder(
          volume,
          this.nodes().map(node => node.peerId)
        )
      )
    const fromFirstNode = (): Promise<NodeListing> => {
      const [peerId] = inOrder()
      return peerId ? this.#listAt(peerId, volume, under, options) : Promise.reject(new Unanswered())
    }
    const { entries, heard } = await this.#persist(fromFirstNode, options.signal, PATIENCE_MS)
    for (const peerId of inOrder()) {
      if (heard.has(peerId) || this.isSilent(peerId)) continue
      const other = await this.#listIfAwake(peerId, volume, under, options)
      for (const known of other?.heard ?? []) heard.add(known)
      for (const [path, entry] of other?.entries ?? []) {
        const all = merged(entries.get(path) ?? [], entry, Date.now())
        entries.set(path, options.withHistory ? all : headsOf(all))
      }
    }
    return [...entries.values()]
  }

  async #listAt(
    peerId: string,
    volume: string,
    under: string,
    { signal, withHistory }: ListOptions
  ): Promise<NodeListing> {
    const pages: Answer<'list'>[] = []
    let from: number | undefined = 0
    while (from !== undefined) {
      const page: Answer<'list'> = await this.ask(peerId, 'list', { volume, under, from, withHistory }, signal)
      pages.push(page)
      from = page.next
    }
    const versions = pages.flatMap(page => page.versions)
    const heard = pages.flatMap(page => page.heard)
    return { entries: groupBy(versions, version => version.path), heard: new Set([peerId, ...heard]) }
  }

  /** Mostly, a node that another has not heard from is frozen, so it gets little time to show that it is not. */
  async #listIfAwake(
    peerId: string,
    volume: string,
    under: string,
    options: ListOptions
  ): Promise<NodeListing | undefined> {
    const patience = AbortSignal.timeout(BRIEF_PATIENCE_MS)
    try {
      await this.ask(peerId, 'holds', { hashes: [] }, patience)
      return await this.#listAt(peerId, volume, under, options)
    } catch (error) {
      options.signal?.throwIfAborted()
      debug('volume %s: listing it without %s: %s', volume, peerId, error)
      this.noteSilent(peerId)
      return undefined
    }
  }

  /** The version that stands at each path at or under `under`, removals too. `warn` is told of conflicts there. */
  async list(volume: string, under: string, signal?: AbortSignal, warn?: (text: string) => void): Promise<Version[]> {
    const entries = await this.entries(volume, under, { signal })
    const contested = entries.filter(entry => hasRival(entry, Date.now())).flatMap(([first]) => first?.path ?? [])
    if (contested.length > 0) warn?.(describeConflicts(volume, contested))
    return entries.flatMap(entry => currentOf(entry) ?? [])
  }

  /** Those of these contents that each node has, by its peer id. A node that does not answer is left out. */
  async holdings(peerIds: string[], hashes: string[], signal?: AbortSignal): Promise<Map<string, Set<string>>> {
    const holdings = new Map<string, Set<string>>()
    const askOne = async (peerId: string): Promise<void> => {
      const held = new Set<string>()
      for (const batch of batchesOf(new Set(hashes), () => 0)) {
        const answers = await this.ask(peerId, 'holds', { hashes: batch }, signal)
        for (const [at, hash] of batch.entries()) if (answers[at]) held.add(hash)
      }
      holdings.set(peerId, held)
    }
    await Promise.all(peerIds.map(peerId => askOne(peerId).catch(debug.swallow('cannot ask %s what it holds', peerId))))
    return holdings
  }

  /**
   * Makes changes count, whose content has its replicas. What they replace is fixed here, before any node hears of
   * them, so a message that arrives late cannot undo a later commit. Resolves to words on those that met a file which
   * their writer had not seen.
   */
  async commit(all: Changes, signal?: AbortSignal, patienceMs = PATIENCE_MS): Promise<string[]> {
    const notices: string[] = []
    for (const [volume, parts] of groupBy(all, part => part.volume)) {
      const changes = parts.flatMap(part => part.changes)
      const byPath = groupBy(changes, change => change.path)
      const stamp = { nowMs: Date.now(), lot: randomInt(1000), commit: newId() }
      const clashes = new Map<Clash, string[]>()
      for (const batch of batchesOf(byPath, () => 0)) {
        const ask = { volume, paths: batch.map(([path]) => path) }
        const answers = await this.#persist(() => this.#askAll('heads', ask, 1, signal), signal, patienceMs)
        const heads = groupBy([...answers.values()].flat(), version => version.path)
        const groups: Version[][] = []
        for (const [path, own] of batch) {
          const { versions, clash } = versionsFor(heads.get(path) ?? [], own, stamp)
          if (versions.length > 0) groups.push(versions)
          if (clash) getOrAdd(clashes, clash, () => []).push(path)
        }
        await this.spread(volume, groups, signal, patienceMs)
      }
      for (const [clash, paths] of clashes) notices.push(describeClash(volume, clash, paths))
    }
    return notices
  }

  /** The versions of one group reach a node together. */
  async spread(volume: string, groups: Version[][], signal?: AbortSignal, patienceMs = PATIENCE_MS): Promise<void> {
    for (const batch of batchesOf(groups, () => 0)) {
      const ask = { volume, versions: batch.flat() }
      await this.#persist(() => this.#askAll('apply', ask, COPIES, signal), signal, patienceMs)
    }
  }

  /** The names of those of these nodes that are out of reach. */
  async namesOfAbsent(tags: string[]): Promise<string[]> {
    const answering = this.nodes().filter(node => !this.isSilent(node.peerId))
    const absent = tags.filter(tag => !answering.some(node => tagOf(node.peerId) === tag))
    if (absent.some(tag => !this.#names.has(tag))) {
      const members = await askForMembers(this.mesh, AbortSignal.timeout(BRIEF_PATIENCE_MS))
      for (const { peerId, name } of members.values()) this.#names.set(tagOf(peerId), name)
    }
    return absent.map(tag => this.#names.get(tag) ?? unnamedNode(tag)).sort()
  }

  /** A node's refusal is thrown if fewer than `enough` agree. Nodes that have just been silent are asked, but not waited for. */
  async #askAll<Name extends Op>(
    op: Name,
    ask: Ask<Name>,
    enough: number,
    signal?: AbortSignal
  ): Promise<Map<string, Answer<Name>>> {
    const answers = new Map<string, Answer<Name>>()
    const refusals: unknown[] = []
    const askOne = async (peerId: string): Promise<void> => {
      try {
        answers.set(peerId, await this.ask(peerId, op, ask, signal))
      } catch (error) {
        debug('asking %s for %s has failed: %s', peerId, op, error)
        if (!(error instanceof Unanswered)) refusals.push(error)
      }
    }
    const asked = this.nodes().map(({ peerId }) => ({ isSilent: this.isSilent(peerId), done: askOne(peerId) }))
    await Promise.all(asked.filter(one => !one.isSilent).map(one => one.done))
    if (answers.size === 0) await Promise.all(asked.map(one => one.done))
    if (answers.size < enough && refusals.length > 0) throw refusals[0]
    if (answers.size === 0) throw new Unanswered()
    // A copy, since a silent node may yet answer.
    return new Map(answers)
  }

  /** Repeats `attempt` until a node answers, or none has for `patienceMs`. */
  async #persist<T>(attempt: () => Promise<T>, signal: AbortSignal | undefined, patienceMs: number): Promise<T> {
    try {
      return await retry(attempt, {
        everyMs: RETRY_MS,
        forMs: patienceMs,
        signal,
        when: error => error instanceof Unanswered,
        log: debug.swallow('no node has answered, so they are asked again')
      })
    } catch (error) {
      if (!(error instanceof Unanswered)) throw error
      throw new MeshUnreachableError(`no node that keeps volumes has answered for ${patienceMs / 1000} s.`)
    }
  }
}
