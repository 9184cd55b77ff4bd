import { existsSync } from 'node:fs'
import { allContacts } from '../mesh/contact.js'
import { MIB } from '../protocol/limits.js'
import type { Layout, VolumeOrder, VolumeQuestion } from '../protocol/messages/volume-orders.js'
import { type Caller, Checkout } from '../volumes/checkout/checkout.js'
import { dirOfVolume } from '../volumes/checkout/dirs.js'
import { checkMounted, MountedVolume } from '../volumes/checkout/mounted.js'
import { copyIn, filesToPut } from '../volumes/files/copy-in.js'
import { Tree } from '../volumes/files/tree.js'
import { isWritten } from '../volumes/transfer/replicas.js'
import { put, removeAll } from '../volumes/transfer/transfers.js'
import type { ClientMesh } from './owner-peer.js'

/** Of each volume, in the folder that we choose. */
const CACHE_BYTES = 20 * 1024 * MIB

/** Waits for the nodes. If they keep volumes in a folder that all mount, returns this volume in it. */
export async function reachVolume(
  client: ClientMesh,
  layout: Layout,
  volume: string
): Promise<MountedVolume | undefined> {
  await client.reach()
  await allContacts(client.mesh)
  const id = client.volumes.mountedFolder()
  if (id === undefined) return undefined
  checkMounted(layout, id)
  return new MountedVolume(layout, volume)
}

/** Carries out what a script does with volumes. */
export class ClientVolumes {
  readonly #checkouts = new Map<string, Checkout>()

  async obey(
    client: ClientMesh,
    { layout, volume: { name, lazy }, order }: VolumeQuestion,
    caller: Caller
  ): Promise<unknown> {
    const { signal, warn } = caller
    const mounted = await reachVolume(client, layout, name)
    if (mounted) return this.#obeyInPlace(mounted, order, caller)
    const transfer = { volumes: client.volumes, volume: name, signal }
    const dir = dirOfVolume(layout, name)
    const checkout = (): Checkout => {
      const key = `${layout.meshId} ${dir}`
      if (!this.#checkouts.has(key)) this.#checkouts.set(key, new Checkout(client.volumes, name, layout))
      return this.#checkouts.get(key)!
    }
    switch (order.op) {
      case 'list':
        return (await client.volumes.list(name, order.path, signal))
          .filter(isWritten)
          .map(({ path, file }) => ({ path, ...file }))
      case 'commit':
        return existsSync(dir) ? checkout().commit(() => true, caller) : undefined
      case 'put':
        if (typeof order.source === 'string') return put(transfer, await filesToPut(order.source, order.path, warn))
        await copyIn(Tree.at(dir), order.source, order.path, warn)
        return checkout().commit(path => path === order.path, caller)
      case 'remove': {
        const paths = await removeAll(transfer, order.path)
        if (existsSync(dir)) await checkout().drop(order.path)
        return paths.length
      }
      case 'fetch':
      case 'reload':
        await (order.op === 'fetch' ? checkout().fetch(order.path, caller) : checkout().update('', lazy, caller))
        return layout.isChosen ? undefined : checkout().trim(CACHE_BYTES)
    }
  }

  async #obeyInPlace(mounted: MountedVolume, order: VolumeOrder, { warn }: Caller): Promise<unknown> {
    if (order.op === 'put') return void (await copyIn(mounted.tree, order.source, order.path, warn))
    if (order.op === 'remove') return (await mounted.remove(order.path)).length
    return order.op === 'commit' || order.op === 'reload' ? undefined : mounted[order.op](order.path)
  }
}
