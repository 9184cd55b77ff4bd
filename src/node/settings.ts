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

const Saved = v.object({
  seed: hash,
  settings: Settings,
  /** Set once the node has run. */
  lastPort: v.optional(count),
  paused: v.optional(v.boolean()),
  /** A name of its own that a senior node has too. While it has that name, the node is shown with its tag. */
  takenName: v.optional(label),
  /** Of the network cards on which it last listened. They show the machine after its host name has changed. */
  macs: v.optional(list(label, 16))
})
export type SavedNode = v.InferOutput<typeof Saved>

export { machineDir }

export const volumesDir = (home: string, meshId: string): string => join(machineDir(home), 'volumes-1', meshId)

export function nodeFileIn(dir: string): StoredFile<SavedNode> {
  const remedy = 'Delete it, and this node starts with a new identity and default settings.'
  return new StoredFile(join(dir, NODE_FILE), 2, Saved, remedy, 1)
}

export const nodeFile = (home: string): StoredFile<SavedNode> => nodeFileIn(machineDir(home))

export function newNode(): SavedNode {
  return { seed: randomBytes(32).toString('hex'), settings: {} }
}
