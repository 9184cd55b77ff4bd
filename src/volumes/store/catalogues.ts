import { EventEmitter } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { coalesce, Mutex } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { USUALLY_FOLDS, whyWindowsRefuses } from '../../machine/platform/disk-names.js'
import { Unanswered } from '../../mesh/requests.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { contentHash } from '../../protocol/hash.js'
import { MAX_VOLUMES, type Summary, type Version } from '../../protocol/messages/volume.js'
import { VOLUME_NAME } from '../../protocol/volume-names.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { Catalogue, type Page } from './catalogue.js'

const debug = debugFor('volume')

const SUFFIX = '.jsonl'
const MARKED = /^\+(.+)\+[\da-f]{8}$/

/** Every node has every volume's catalogue, so a name that its disk may refuse, or take for another, is marked with its hash. */
function fileNameOf(volume: string, dir: string): string {
  const plain = volume + SUFFIX
  const isSafe = !USUALLY_FOLDS || (volume === volume.toLowerCase() && !whyWindowsRefuses(plain))
  const isInUse = (): boolean => existsSync(dir) && readdirSync(dir).includes(plain)
  return isSafe || isInUse() ? plain : `+${volume}+${contentHash(volume).slice(0, 8)}${SUFFIX}`
}

/** Catching up with all nodes on one volume. */
interface CatchUp {
  run(): Promise<void>
  /** When the last run that succeeded began. The catalogue has what had been committed by then. */
  beganMs: number
  /** The nodes that answered in that run. */
  heard: string[]
}

/** A node's catalogues, and how it gets what other nodes have in theirs. */
export class Catalogues extends EventEmitter<{
  revised: [added: Version[], dropped: Version[], volume: string]
  conflict: [path: string, volume: string]
}> {
  readonly #byVolume = new Map<string, Catalogue>()
  /** By volume. */
  readonly #catchUps = new Map<string, CatchUp>()
  /** One node is asked at a time, since the next then has little to add. */
  readonly #pulls = new Mutex()

  constructor(
    private readonly dir: string,
    private readonly volumes: VolumeMesh,
    private readonly isShared: boolean
  ) {
    super()
  }

  /** Also finds what other processes have added. */
  all(): Catalogue[] {
    const diskMayHaveMore = this.isShared || this.#byVolume.size === 0
    const names = diskMayHaveMore && existsSync(this.dir) ? readdirSync(this.dir) : []
    for (const name of names) {
      const stem = name.slice(0, -SUFFIX.length)
      const volume = MARKED.exec(stem)?.[1] ?? stem
      if (name.endsWith(SUFFIX) && VOLUME_NAME.test(volume)) this.of(volume)
    }
    return [...this.#byVolume.values()]
  }

  of(volume: string): Catalogue {
    const known = this.#byVolume.get(volume)
    if (known && !this.isShared) return known
    const catalogue = known ?? this.#newCatalogue(volume)
    catalogue.readDisk()
    this.#byVolume.set(volume, catalogue)
    return catalogue
  }

  summaries(volume: string | undefined): Summary[] {
    const known = volume === undefined ? this.all() : [this.of(volume)]
    return known.map(catalogue => catalogue.summary()).filter(summary => summary.time > 0)
  }

  /** With all that had been committed `withinMs` ago, as far as any node that answers knows of it. */
  async fresh(volume: string, withinMs = 0): Promise<Catalogue> {
    const catchUp = getOrAdd(this.#catchUps, volume, () => this.#newCatchUp(volume))
    if (performance.now() - catchUp.beganMs >= withinMs) await catchUp.run()
    return this.of(volume)
  }

  /** The nodes with which it last caught up. */
  heardOn(volume: string): string[] {
    return this.#catchUps.get(volume)?.heard ?? []
  }

  /** Takes in what that node has of any volume, and we lack. */
  async pullAll(peerId: string): Promise<void> {
    await this.pull(peerId, await this.volumes.ask(peerId, 'summaries', {}))
  }

  /** Takes in what that node has and we lack, by its summaries. */
  async pull(peerId: string, summaries: Summary[]): Promise<void> {
    if (peerId === this.volumes.mesh.peerId) return
    for (const { volume, digest } of summaries) {
      const catalogue = this.of(volume)
      const differs = (): boolean => Buffer.compare(digest, catalogue.summary().digest) !== 0
      const pull = async (): Promise<void> => {
        // The pulls that this one has waited for may have brought it all.
        if (!differs()) return
        let from: number | undefined = 0
        while (from !== undefined) {
          const page: Page = await this.volumes.ask(peerId, 'compare', { volume, digests: catalogue.digests, from })
          await catalogue.merge(page.versions)
          from = page.next
        }
      }
      try {
        if (differs()) await this.#pulls.run(pull)
      } catch (error) {
        if (!(error instanceof Unanswered)) throw error
        debug('volume %s: cannot catch up with %s: %s', volume, peerId, error)
        return
      }
    }
  }

  #newCatalogue(volume: string): Catalogue {
    if (this.#byVolume.size >= MAX_VOLUMES)
      throw new ResourceExhaustedError(`a mesh has at most ${MAX_VOLUMES} volumes.`)
    const catalogue = new Catalogue(volume, join(this.dir, fileNameOf(volume, this.dir)), this.isShared)
    catalogue.on('revised', (added, dropped) => this.emit('revised', added, dropped, volume))
    catalogue.on('conflict', path => this.emit('conflict', path, volume))
    return catalogue
  }

  #newCatchUp(volume: string): CatchUp {
    const catchUp: CatchUp = {
      beganMs: -Infinity,
      heard: [],
      run: coalesce(async () => {
        const beganMs = performance.now()
        const answers = await this.volumes.summaries(volume)
        for (const [peerId, summaries] of answers) await this.pull(peerId, summaries)
        catchUp.heard = [...answers.keys()]
        catchUp.beganMs = beganMs
      })
    }
    return catchUp
  }
}
