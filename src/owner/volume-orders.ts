import { existsSync } from 'node:fs'
import { getOrAdd } from '../base/collections.js'
import { allContacts, checkReleases } from '../mesh/contact.js'
import { MIB } from '../protocol/limits.js'
import type { VolumeDirs, VolumeOrder, VolumeRequest } from '../protocol/messages/volume-orders.js'
import { type OrderContext, Checkout } from '../volumes/checkout/checkout.js'
import { dirOfVolume } from '../volumes/checkout/dirs.js'
import { checkMounted, MountedVolume } from '../volumes/checkout/mounted.js'
import { copyIn, filesToPut } from '../volumes/files/copy-in.js'
import { Tree } from '../volumes/files/tree.js'
import { put, removeAll } from '../volumes/transfer/transfers.js'
import { isWritten } from '../volumes/versions.js'
import type { OwnerPeer } from './owner-peer.js'

/** Of each volume, in the folder that we choose. */
const CACHE_BYTES = 20 * 1024 * MIB

/** Waits for the nodes. If they keep volumes in a folder that all mount, returns this volume in it. */
export async function reachVolume(
  peer: OwnerPeer,
  dirs: VolumeDirs,
  volume: string,
  warn: (text: string) => void
): Promise<MountedVolume | undefined> {
  await peer.reach()
  await allContacts(peer.mesh)
  checkReleases(peer.mesh, warn)
  const id = peer.volumes.mountedFolder()
  if (id === undefined) return undefined
  checkMounted(dirs, id)
  return new MountedVolume(dirs, volume)
}

/** Carries out what a script does with volumes. */
export class VolumeOrders {
  /** By mesh and folder. Each is made at first need. */
  readonly #checkouts = new Map<string, Checkout>()

  async handle(
    peer: OwnerPeer,
    { dirs, volume: { name, lazy }, order }: VolumeRequest,
    context: OrderContext
  ): Promise<unknown> {
    const { signal, warn } = context
    const mounted = await reachVolume(peer, dirs, name, warn)
    if (mounted) return this.#handleInPlace(mounted, order, context)
    const transfer = { volumes: peer.volumes, volume: name, signal, warn }
    const dir = dirOfVolume(dirs, name)
    const checkout = (): Checkout =>
      getOrAdd(this.#checkouts, `${dirs.meshId} ${dir}`, () => new Checkout(peer.volumes, name, dirs))
    switch (order.op) {
      case 'list':
        return (await peer.volumes.list(name, order.path, signal, warn))
          .filter(isWritten)
          .map(({ path, file }) => ({ path, ...file }))
      case 'commit':
        if (existsSync(dir)) await checkout().commit({ isDue: () => true }, context)
        return undefined
      case 'put':
        if (typeof order.source === 'string') return put(transfer, await filesToPut(order.source, order.path, warn))
        await copyIn(Tree.at(dir), order.source, order.path, warn)
        await checkout().commit({ isDue: path => path === order.path, isBlind: true }, context)
        return undefined
      case 'remove': {
        const paths = await removeAll(transfer, order.path)
        if (existsSync(dir)) await checkout().drop(order.path)
        return paths.length
      }
      case 'fetch':
      case 'reload':
        if (order.op === 'fetch') await checkout().fetch(order.path, context)
        else await checkout().update('', lazy ? 'held' : 'all', context)
        return dirs.isChosen ? undefined : checkout().trim(CACHE_BYTES)
    }
  }

  async #handleInPlace(mounted: MountedVolume, order: VolumeOrder, { warn }: OrderContext): Promise<unknown> {
    switch (order.op) {
      case 'list':
        return mounted.list(order.path)
      case 'fetch':
        return mounted.fetch(order.path)
      case 'put':
        await copyIn(mounted.tree, order.source, order.path, warn)
        return undefined
      case 'remove':
        return (await mounted.remove(order.path)).length
      case 'commit':
      case 'reload':
        // Every machine sees the same files already.
        return undefined
    }
  }
}
