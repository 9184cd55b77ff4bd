// A script's side of its environments: nodes ask for listings by name, and then for the content that they lack.
import { randomBytes } from 'node:crypto'
import { forEachLimit, yieldIfBusy } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { type Handlers } from '../../mesh/requests.js'
import { encodeCbor } from '../../protocol/cbor.js'
import { JobNotFoundError } from '../../protocol/errors.js'
import { type ENVIRONMENT_REQUESTS, INDEX_VERSION, Listing } from '../../protocol/messages/environment.js'
import type { Content } from '../../protocol/messages/volume.js'
import { bytesOf } from '../duties.js'
import { type HeldSource, sourceOfBytes } from '../files/chunks.js'
import { KnownHashes } from '../project/hashes.js'
import { Originals } from '../project/originals.js'
import type { OfferedFile } from '../project/selection.js'
import { type Snapshot, UNREAD } from '../project/snapshot.js'
import { Turns } from '../project/turns.js'
import type { Loan, VolumeMesh } from '../transfer/volume-mesh.js'

const READS_AT_ONCE = 4

/** Some files of this machine. It is read once, so a tree whose files may have changed is another object. */
export interface Tree {
  /** The same in every run, so that hashes are remembered. */
  id: string
  read(): Promise<Snapshot<OfferedFile>>
}

export interface Trees {
  /** The script's `BURLA_HOME`. */
  home: string
  index: HeldSource
  find(name: string): Tree | undefined
  /** By name: all that a job needs once this machine is gone. */
  all(): Map<string, Tree>
}

interface Published {
  listing: HeldSource
  originals: Originals
  /** Of the eager files. */
  byHash: Map<string, OfferedFile>
}

/** One job's environment, until `release`. */
export interface EnvironmentOffer {
  id: string
  /** Of the files that have been read for it so far, and of those that nodes have taken. */
  readonly bytes: { listed: number; sent: number }
  release(): void
}

interface Open extends EnvironmentOffer {
  trees: Trees
  loan: Loan
  /** By the hash of their listings: those that nodes have been given. */
  given: Map<string, Published>
}

export const contentOf = ({ hash, bytes }: Content): Content => ({ hash, bytes })

async function publish(tree: Tree, home: string): Promise<Published> {
  const snapshot = await tree.read()
  const originals = new Originals(new KnownHashes(home, tree.id))
  const eager = [...snapshot.files.values()].filter(one => one.isEager)
  for (const { path, stats, file } of eager) file.hash = originals.hashes.get(path, stats) ?? UNREAD
  // Other jobs may be waiting for the same tree, so no job's end stops this.
  await originals.hash(eager, new AbortController().signal)
  originals.hashes.save()
  const byHash = new Map<string, OfferedFile>()
  for (const one of eager) {
    if (one.file.hash === UNREAD) snapshot.files.delete(one.path)
    else byHash.set(one.file.hash, one)
  }
  return { listing: sourceOfBytes(snapshot.encode()), originals, byHash }
}

export class EnvironmentOffers {
  /** By id. */
  readonly #open = new Map<string, Open>()
  readonly #published = new WeakMap<Tree, Promise<Published>>()
  readonly #turns: Turns

  constructor(private readonly volumes: VolumeMesh) {
    this.#turns = new Turns(node => volumes.mesh.nodes.has(node))
  }

  readonly handlers: Handlers<typeof ENVIRONMENT_REQUESTS> = {
    list: async ({ offer, name }) => {
      const open = this.#offerOf(offer)
      if (name === Listing.table) return { listing: await this.#table(open) }
      const tree = open.trees.find(name)
      return { listing: tree && (await this.#give(open, tree)) }
    },
    locate: async ({ offer, listing, hashes }, { peerId, signal }) => {
      const { given, loan } = this.#offerOf(offer)
      const published = given.get(listing)
      for (const hash of hashes) {
        const file = published?.byHash.get(hash)
        const source = file && (await published?.originals.sourceOf(file))
        if (source) loan.sources.set(hash, source)
        await yieldIfBusy()
      }
      const turn = await this.#turns.begin(peerId, hashes, signal)
      return { turn, holders: [...new Set(hashes.flatMap(hash => this.#turns.sourcesFor(peerId, hash)))] }
    },
    got: ({ turn, hashes }) => {
      this.#turns.end(turn, hashes)
      return {}
    }
  }

  add(trees: Trees): EnvironmentOffer {
    const id = randomBytes(32).toString('hex')
    const bytes = { listed: 0, sent: 0 }
    const onSent = (hash: string, sent: number): void => {
      bytes.sent += sent
      this.#turns.noteSent(hash)
    }
    const loan: Loan = { sources: new Map([[trees.index.hash, trees.index]]), onSent }
    const release = (): void => {
      this.#open.delete(id)
      this.volumes.loans.delete(loan)
    }
    const open = { id, bytes, release, trees, loan, given: new Map() }
    this.#open.set(id, open)
    this.volumes.loans.add(loan)
    return open
  }

  #offerOf(id: string): Open {
    const open = this.#open.get(id)
    if (!open) throw new JobNotFoundError('the script no longer offers its Python environment.')
    return open
  }

  async #give(open: Open, tree: Tree): Promise<Content> {
    const published = await getOrAdd(this.#published, tree, () => publish(tree, open.trees.home))
    const { listing, byHash } = published
    if (!open.given.has(listing.hash)) open.bytes.listed += bytesOf([...byHash.values()].map(one => one.file))
    open.given.set(listing.hash, published)
    open.loan.sources.set(listing.hash, listing)
    return contentOf(listing)
  }

  async #table(open: Open): Promise<Content> {
    const listings: [string, Content][] = []
    await forEachLimit([...open.trees.all()].entries(), READS_AT_ONCE, async ([at, [name, tree]]) => {
      listings[at] = [name, await this.#give(open, tree)]
    })
    const table = sourceOfBytes(new Uint8Array(encodeCbor({ version: INDEX_VERSION, listings })))
    open.loan.sources.set(table.hash, table)
    return contentOf(table)
  }
}
