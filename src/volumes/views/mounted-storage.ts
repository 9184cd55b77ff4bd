import { realpathSync } from 'node:fs'
import { relative } from 'node:path'
import type { Mount } from '../../machine/platform/namespaces.js'
import type { VolumeDirs } from '../../protocol/messages/volume-orders.js'
import { MOUNTED_DIR, type StorageAsk } from '../../protocol/messages/worker.js'
import { MountedVolume } from '../checkout/mounted.js'
import { describeNearest } from '../transfer/words.js'
import type { Storage } from './worker-volumes.js'

/** Workers use the folder that all machines mount as it is. */
export class MountedStorage implements Storage {
  readonly isInPlace = true
  readonly mounts: Mount[]

  constructor(private readonly dirs: VolumeDirs) {
    this.mounts = [{ source: dirs.dir, target: MOUNTED_DIR }]
  }

  place(volume: string): { dir: string; inContainer: string } {
    const { dir } = new MountedVolume(this.dirs, volume).tree
    return { dir, inContainer: `${MOUNTED_DIR}/${relative(realpathSync(this.dirs.dir), dir)}` }
  }

  async handle(ask: StorageAsk): Promise<unknown> {
    if (ask.op === 'nearest')
      return describeNearest(ask.volume, ask.path, await new MountedVolume(this.dirs, ask.volume).list(''))
    if (ask.op !== 'list' && ask.op !== 'fetch' && ask.op !== 'remove') return undefined
    return new MountedVolume(this.dirs, ask.volume)[ask.op](ask.path)
  }
}
