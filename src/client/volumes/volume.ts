// The objects that `volume` returns, the same in a script and in a worker.
import { mkdirSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { withRecipe } from '../../protocol/code/recipes.js'
import { ConfigurationError } from '../../protocol/errors.js'
import type { Listed, VolumeOrder, VolumeRef } from '../../protocol/messages/volume-orders.js'
import { checkVolumeName, pathFrom } from '../../protocol/volume-names.js'
import { atCallSite, withCallSites } from '../call-site.js'
import { checkVolumeOptions } from '../options/checks.js'
import type { Volume } from '../options/volume-types.js'

const debug = debugFor('volume')

/** What a handle needs of the process that it is in. */
export interface VolumeHost {
  /** The volume's folder, for a caller that is about to read or write `path` in it. */
  open(volume: VolumeRef, path: string): string
  /** The same folder, once an order has been carried out. */
  dirOf(volume: VolumeRef): string
  handle(volume: VolumeRef, order: VolumeOrder): Promise<unknown>
}

export const byPath = (a: { path: string }, b: { path: string }): number => (a.path < b.path ? -1 : 1)

function putOrder(source: unknown, name: unknown): VolumeOrder {
  const path = pathFrom(name ?? '')
  if (source instanceof Uint8Array) {
    if (!path) throw new ConfigurationError('put needs a name for these bytes.')
    return { op: 'put', path, source: new Uint8Array(source) }
  }
  const file = source instanceof URL ? fileURLToPath(source) : source
  if (typeof file !== 'string' || file === '')
    throw new ConfigurationError(
      `put takes the path of a file or folder, or bytes; got ${inspect(source, { depth: 0 })}.`
    )
  return { op: 'put', path, source: resolve(file) }
}

export function volumeHandle(host: VolumeHost, name: unknown, options: unknown = {}): Volume {
  return atCallSite(() => makeHandle(host, name, options))
}

function makeHandle(host: VolumeHost, name: unknown, options: unknown): Volume {
  checkVolumeName(name)
  const { lazy = false, apiKey } = checkVolumeOptions(options)
  const ref = { name, lazy, apiKey }
  const handle: Volume = {
    name,
    lazy,
    path(...parts) {
      const path = pathFrom(...parts)
      const file = join(host.open(ref, path), path)
      try {
        mkdirSync(path ? dirname(file) : file, { recursive: true })
      } catch (error) {
        // Whatever then uses the path says what is wrong with it.
        debug('cannot make the folder for %s: %s', file, error)
      }
      return file
    },
    async fetch(name) {
      const path = pathFrom(name)
      await host.handle(ref, { op: 'fetch', path })
      return join(host.dirOf(ref), path)
    },
    put: async (source, name) => void (await host.handle(ref, putOrder(source, name))),
    async list(folder = '') {
      const listed = (await host.handle(ref, { op: 'list', path: pathFrom(folder) })) as Listed[]
      return listed
        .sort(byPath)
        .map(({ path, bytes, modifiedMs }) => ({ name: path, bytes, modifiedAt: new Date(modifiedMs) }))
    },
    async remove(name) {
      const path = pathFrom(name)
      if (!path && name !== '/') throw new ConfigurationError("remove needs a name. To remove every file, pass '/'.")
      return (await host.handle(ref, { op: 'remove', path })) as number
    },
    commit: async () => void (await host.handle(ref, { op: 'commit' })),
    reload: async () => void (await host.handle(ref, { op: 'reload' }))
  }
  return Object.freeze(withRecipe(withCallSites(handle), ['volume', name, { lazy }]))
}
