import { existsSync } from 'node:fs'
import { coalesce } from '../../base/async.js'
import { getOrAdd } from '../../base/collections.js'
import { homeDir } from '../../machine/home/home.js'
import { messageOf } from '../../protocol/errors.js'
import type { Target } from '../../protocol/messages/orders.js'
import type { VolumeOrder, VolumeRef } from '../../protocol/messages/volume-orders.js'
import type { Attachment } from '../../protocol/messages/volume.js'
import { EMBEDDED_MESH_ID, meshIdOf } from '../../protocol/token.js'
import { scriptVolumeDirs, dirOfVolume } from '../../volumes/checkout/dirs.js'
import type { OwnerLink } from '../owner-link.js'
import { notify, notifyOnce } from '../terminal.js'
import type { VolumeHost } from './volume.js'

/** Volumes as a script has them: folders of its own machine, which its network thread keeps in step with the mesh. */
export class ScriptVolumes implements VolumeHost {
  /** Those whose `path` the script has asked for, and so may have written in. */
  readonly #opened = new Map<string, VolumeRef>()
  readonly #commits = new Map<string, () => Promise<unknown>>()
  readonly #reloads = new Map<string, () => Promise<unknown>>()

  /** `connect` is given the volume's own `apiKey`. */
  constructor(
    private readonly link: OwnerLink,
    private readonly connect: (apiKey: string | undefined) => Target
  ) {}

  open(volume: VolumeRef): string {
    if (this.#opened.size === 0) process.once('beforeExit', () => void this.commitOpened())
    this.#opened.set(volume.name, volume)
    return this.dirOf(volume)
  }

  dirOf({ name }: VolumeRef): string {
    return dirOfVolume(scriptVolumeDirs(homeDir()), name)
  }

  handle(volume: VolumeRef, order: VolumeOrder, target = this.connect(volume.apiKey)): Promise<unknown> {
    const dirs = {
      ...scriptVolumeDirs(target.home),
      meshId: target.mesh ? meshIdOf(target.mesh.key) : EMBEDDED_MESH_ID
    }
    return this.link.askAboutVolume(target, { dirs, volume: { name: volume.name, lazy: volume.lazy }, order })
  }

  /** A job sees what the script has written. Undefined if there is nothing to wait for. */
  commitBefore(named: VolumeRef[], target: Target): Promise<unknown> | undefined {
    // Files get into a folder that the user has chosen by other ways than `path` too.
    const unopened = scriptVolumeDirs(target.home).isChosen ? named : []
    const volumes = new Map([...unopened.map(volume => [volume.name, volume] as const), ...this.#opened])
    const written = [...volumes.values()].filter(volume => existsSync(this.dirOf(volume)))
    if (written.length === 0) return undefined
    return Promise.all(
      written.map(volume => {
        const home = volume.apiKey === undefined ? target : this.connect(volume.apiKey)
        const key = `${volume.name} ${home.mesh?.key.join()}`
        if (!this.#commits.has(key))
          this.#commits.set(
            key,
            coalesce(() => this.handle(volume, { op: 'commit' }, home))
          )
        return this.#commits.get(key)!()
      })
    )
  }

  /** A script that reads a folder of its own choice by its path has no `fetch` to call. */
  reloadAfter(shared: Attachment, target: Target): Promise<unknown> | undefined {
    if (!scriptVolumeDirs(target.home).isChosen) return undefined
    // It may write there by that path too.
    if (shared.isLiteral && !this.#opened.has(shared.name)) this.open(shared)
    const reload = getOrAdd(this.#reloads, `${shared.lazy} ${target.mesh?.key.join()}`, () =>
      coalesce(() => this.handle(shared, { op: 'reload' }, target))
    )
    return reload().catch((error: unknown) =>
      notifyOnce(`${this.dirOf(shared)} is not up to date: ${messageOf(error)}`)
    )
  }

  /** As the script ends. */
  async commitOpened(): Promise<void> {
    const commit = (volume: VolumeRef): Promise<unknown> =>
      this.handle(volume, { op: 'commit' }).catch((error: unknown) => {
        notify(`what this script has written in ${this.dirOf(volume)} is not committed: ${messageOf(error)}`)
        process.exitCode ||= 1
      })
    await Promise.all([...this.#opened.values()].map(commit))
  }
}
