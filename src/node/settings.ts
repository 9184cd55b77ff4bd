import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import * as v from 'valibot'
import { machineDir, NODE_FILE } from '../machine/home/machine-folders.js'
import { StoredFile } from '../machine/home/stored-file.js'
import { address, amount, count, hash, label, list, text } from '../protocol/messages/fields.js'
import { imageName } from '../protocol/messages/lease.js'

/** The flags of `join`. Each is kept until it is given again, so that a restart needs none. */
const Settings = v.partial(
  v.object({
    name: label,
    cpus: amount,
    ramGb: amount,
    gpus: v.union([count, list(count, 64)]),
    runtime: v.picklist(['process', 'docker']),
    image: imageName,
    host: label,
    port: count,
    peers: list(address, 256),
    cacheGb: amount,
    storeGb: amount,
    keepDays: amount,
    sharedDir: text,
    nfs: v.boolean(),
    volumeStoreGb: amount,
    volumeCacheGb: amount,
    http: v.object({ host: label, port: count }),
    httpBodyMb: amount,
    httpRate: amount,
    metrics: v.object({ host: label, port: count }),
    hours: text,
    idleMinutes: amount,
    growCommand: text,
    growEverySeconds: amount
  })
)
export type Settings = v.InferOutput<typeof Settings>

const Saved = v.object({ seed: hash, settings: Settings, lastPort: v.optional(count), paused: v.optional(v.boolean()) })
export type SavedNode = v.InferOutput<typeof Saved>

export { machineDir }

export const volumesDir = (home: string, meshId: string): string => join(machineDir(home), 'volumes-1', meshId)

export function nodeFile(home: string): StoredFile<SavedNode> {
  return new StoredFile(
    join(machineDir(home), NODE_FILE),
    1,
    Saved,
    'Delete it, and this node starts with a new identity and default settings.'
  )
}

export function newNode(): SavedNode {
  return { seed: randomBytes(32).toString('hex'), settings: {} }
}
