import { EventEmitter } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { coalesce, Mutex } from '../../base/async.js'
import { Unanswered } from '../../mesh/requests.js'
import { ResourceExhaustedError } from '../../protocol/errors.js'
import { MAX_VOLUMES, type Summary, type Version } from '../../protocol/messages/volume.js'
import { VOLUME_NAME } from '../../protocol/volume-names.js'
import type { VolumeMesh } from '../transfer/volume-mesh.js'
import { Catalogue } from './catalogue.js'

const SUFFIX = '.jsonl'

/** A node's catalogues, and how it gets what other nodes have in theirs. */
export class Catalogues extends EventEmitter<{
  changed: [version: Version, earlier: Version | undefined, volume: string]
}> {
  readonly #byVolume = new Map<string, Catalogue>()
  readonly #rounds = new Map<string, { run(): Promise<void>; beganMs: number }>()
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
    const names = (this.isShared || this.#byVolume.size === 0) && existsSync(this.dir) ? readdirSync(this.dir) : []
    for (const volume of names.map(name => name.slice(0, name.endsWith(SUFFIX) ? -SUFFIX.length : 0)))
      if (VOLUME_NAME.test(volume)) this.of(volume)
    return [...this.#byVolume.values()]
  }

  of(volume: string): Catalogue {
    let catalogue = this.#byVolume.get(volume)
    if (catalogue && !this.isShared) return catalogue
    if (!catalogue && this.#byVolume.size >= MAX_VOLUMES)
      throw new ResourceExhaustedError(`a mesh has at most ${MAX_VOLUMES} volumes.`)
    catalogue ??= new Catalogue(volume, join(this.dir, volume + SUFFIX), this.isShared).on(
      'changed',
      (version, earlier) => this.emit('changed', version, earlier, volume)
    )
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
    if (!this.#rounds.has(volume)) {
      const round = {
        beganMs: -Infinity,
        run: coalesce(async () => {
          const beganMs = performance.now()
          for (const [peerId, summaries] of await this.volumes.summaries(volume)) await this.pull(peerId, summaries)
          round.beganMs = beganMs
        })
      }
      this.#rounds.set(volume, round)
    }
    const round = this.#rounds.get(volume)!
    if (performance.now() - round.beganMs >= withinMs) await round.run()
    return this.of(volume)
  }

  /** Takes in what that node has and we lack, by its summaries. */
  async pull(peerId: string, summaries: Summary[]): Promise<void> {
    for (const { volume, digest } of peerId === this.volumes.mesh.peerId ? [] : summaries) {
      const catalogue = this.of(volume)
      const differs = (): boolean => Buffer.compare(digest, catalogue.summary().digest) !== 0
      const pull = async (): Promise<void> => {
        for (let from = differs() ? 0 : undefined; from !== undefined;) {
          const page = await this.volumes.ask(peerId, 'compare', { volume, digests: catalogue.digests, from })
          await catalogue.merge(page.versions)
          from = page.next
        }
      }
      try {
        if (differs()) await this.#pulls.run(pull)
      } catch (error) {
        if (error instanceof Unanswered) return
        throw error
      }
    }
  }
}
