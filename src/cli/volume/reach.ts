import { targetOf } from '../../client/request.js'
import { notify, notifyOnce } from '../../client/terminal.js'
import { startEmbeddedNode } from '../../node/embedded.js'
import { OwnerPeer } from '../../owner/owner-peer.js'
import { reachVolume } from '../../owner/volume-orders.js'
import { ConfigurationError } from '../../protocol/errors.js'
import { tagOf } from '../../protocol/messages/volume.js'
import { checkVolumeName, pathFrom } from '../../protocol/volume-names.js'
import { scriptVolumeDirs } from '../../volumes/checkout/dirs.js'
import type { MountedVolume } from '../../volumes/checkout/mounted.js'
import type { Transfer } from '../../volumes/transfer/transfers.js'

export interface Flags {
  volume: string
  json?: boolean
}

export async function reach({ volume }: Flags): Promise<{ transfer: Transfer; mounted: MountedVolume | undefined }> {
  checkVolumeName(volume)
  const { home, mesh } = targetOf(undefined)
  if (!mesh) notify('no mesh is configured, so these are the volumes of this machine alone.')
  const peer = await OwnerPeer.connect(mesh ?? (await startEmbeddedNode()).invite, mesh?.mdns ?? false, home)
  return {
    transfer: { volumes: peer.volumes, volume, warn: notifyOnce },
    mounted: await reachVolume(peer, scriptVolumeDirs(home), volume, notifyOnce)
  }
}

/** For a command that changes what it is given. An unset variable in a shell must not stand for the whole volume. */
export function namedPath(typed: string): string {
  if (typed === '') throw new ConfigurationError('a name is empty. For every file of the volume, pass /.')
  return pathFrom(typed)
}

/** Gives the names of those of some nodes that are in reach, by their tags. */
export function namerOf({ volumes }: Transfer): (tags: string[]) => string[] {
  const names = new Map(volumes.nodes().map(node => [tagOf(node.peerId), node.name]))
  return tags => tags.flatMap(tag => names.get(tag) ?? []).sort()
}
