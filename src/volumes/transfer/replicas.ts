// Finding two nodes to hold a replica of each file's content.
import { forEachLimit } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { retry } from '../../base/retry.js'
import { Unanswered } from '../../mesh/requests.js'
import { MeshUnreachableError } from '../../protocol/errors.js'
import { tagOf } from '../../protocol/messages/volume.js'
import { rendezvousOrder } from '../../protocol/queues/ids.js'
import { COPIES } from '../duties.js'
import { batchesOf } from '../files/batches.js'
import type { Written } from '../versions.js'
import type { VolumeMesh } from './volume-mesh.js'

const debug = debugFor('volume')

const isShort = ({ file }: Written): boolean => file.keepers.length < COPIES

/** So that the second replica of one batch is made during the first of the next. */
const BATCHES_AT_ONCE = 2

/** Longer than a frozen node stays linked. */
const PATIENCE_MS = 20_000
const RETRY_MS = 250

export interface Placing {
  volumes: VolumeMesh
  volume: string
  /** The tags of the nodes to try first. */
  preferred: (path: string) => string[]
  /** The tags of nodes that have the content, where this peer has not. */
  sources?: (path: string) => string[]
  signal?: AbortSignal
  /** They are earlier versions, for which a node removes nothing else. */
  isHistory?: boolean
}

/** Files that one node is asked to fetch from one source. */
interface Offer {
  peerId: string
  /** The nodes to fetch them from, before this peer: the one with their first replica, and their `sources`. */
  holderTags: string[]
  changes: Written[]
}

/** The peer ids of the nodes that are not leaving. */
export const stayingNodes = (volumes: VolumeMesh): string[] =>
  volumes.nodes().flatMap(node => (node.state === 'leaving' ? [] : node.peerId))

/** Asks the `willing` nodes, and none again that has failed. Resolves to the errors of those, by peer id. */
export async function offerAround(
  { volumes, volume, preferred, sources, signal, isHistory }: Placing,
  batch: Written[],
  willing: string[]
): Promise<Map<string, Error>> {
  const byTag = new Map(volumes.nodes().map(({ peerId }) => [tagOf(peerId), peerId]))
  const failures = new Map<string, Error>()
  /** By the first digit of a hash. The same content goes to the same nodes, and all content is spread over all of them. */
  const orders = new Map<string, string[]>()
  const nextNodeFor = ({ path, file: { hash, keepers } }: Written): string | undefined => {
    const digit = hash.charAt(0)
    const usual = getOrAdd(orders, digit, () => rendezvousOrder(digit, willing))
    const first = preferred(path)
      .flatMap(tag => byTag.get(tag) ?? [])
      .filter(peerId => willing.includes(peerId))
    const unasked = [...first, ...usual].filter(peerId => !failures.has(peerId) && !keepers.includes(tagOf(peerId)))
    return unasked.find(peerId => !volumes.isSilent(peerId)) ?? unasked[0]
  }
  const nextOffers = (): Offer[] => {
    const offers = new Map<string, Offer>()
    for (const change of batch.filter(isShort)) {
      const peerId = nextNodeFor(change)
      if (peerId === undefined) continue
      const holderTags = [...change.file.keepers, ...(sources?.(change.path) ?? [])]
      const offer = getOrAdd(offers, [peerId, ...holderTags].join(), () => ({ peerId, holderTags, changes: [] }))
      offer.changes.push(change)
    }
    return [...offers.values()]
  }
  const send = async ({ peerId, holderTags, changes }: Offer): Promise<void> => {
    const files = changes.map(({ path, file: { hash, bytes } }) => ({ path, hash, bytes }))
    const from = [...new Set([...holderTags.flatMap(tag => byTag.get(tag) ?? []), volumes.mesh.peerId])]
    try {
      await volumes.ask(peerId, 'keep', { volume, files, from, isHistory }, signal)
      for (const { file } of changes) file.keepers.push(tagOf(peerId))
    } catch (error) {
      debug('volume %s: %s has not taken %d files: %s', volume, peerId, files.length, error)
      failures.set(peerId, error as Error)
    }
  }
  for (;;) {
    signal?.throwIfAborted()
    const offers = nextOffers()
    if (offers.length === 0) return failures
    await Promise.all(offers.map(send))
  }
}

/** After every node has been asked, some files of a batch still have too few replicas. */
class TooFewReplicas extends Error {
  override name = 'TooFewReplicas'
  /** Every file has a replica. */
  readonly hasOne: boolean
  /** The error of the first node that answered and did not take its files. */
  readonly refusal: Error | undefined
  /** Whether asking again may help. */
  readonly isTransient: boolean

  constructor(volumes: VolumeMesh, batch: Written[], failures: Map<string, Error>) {
    super(`${batch.filter(isShort).length} files have fewer than ${COPIES} replicas`)
    this.hasOne = batch.every(({ file }) => file.keepers.length > 0)
    this.refusal = [...failures.values()].find(error => !(error instanceof Unanswered))
    const mayYetAnswer = [...failures].some(
      ([peerId, error]) => error instanceof Unanswered && volumes.mesh.nodes.has(peerId)
    )
    const needsFirstAnswer = !this.hasOne && !this.refusal
    this.isTransient = mayYetAnswer || needsFirstAnswer
  }
}

async function place(placing: Placing, batch: Written[]): Promise<void> {
  const { volumes, volume, signal } = placing
  const attempt = async (): Promise<void> => {
    const staying = stayingNodes(volumes)
    const willing = staying.length < COPIES ? volumes.nodes().map(node => node.peerId) : staying
    const failures = await offerAround(placing, batch, willing)
    if (batch.some(isShort)) throw new TooFewReplicas(volumes, batch, failures)
  }
  try {
    await retry(attempt, {
      everyMs: RETRY_MS,
      forMs: PATIENCE_MS,
      signal,
      when: error => error instanceof TooFewReplicas && error.isTransient,
      log: debug.swallow('volume %s: asking the nodes again', volume)
    })
  } catch (error) {
    if (!(error instanceof TooFewReplicas)) throw error
    if (error.refusal) throw error.refusal
    if (!error.hasOne) throw new MeshUnreachableError('no node that keeps volumes answers.')
    debug('volume %s: going on with one replica: %s', volume, error)
  }
}

/**
 * Has nodes fetch the content of these files, from this peer or from each other, and adds them to its `keepers`.
 * One replica will do only once no other node is in touch.
 */
export function placeReplicas(placing: Placing, files: Written[]): Promise<void> {
  const batches = batchesOf(files, ({ file }) => file.bytes)
  return forEachLimit(batches, BATCHES_AT_ONCE, batch => place(placing, batch))
}
