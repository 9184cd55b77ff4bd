// Finding two nodes to keep each file's content.
import { MeshUnreachableError } from '../../protocol/errors.js'
import { batchesOf, eachAtOnce, groupBy } from '../../protocol/files/pace.js'
import { Unanswered } from '../../protocol/mesh/requests.js'
import { type Change, tagOf } from '../../protocol/messages/volume.js'
import { inOrderFor } from '../../protocol/queues/ids.js'
import { COPIES } from '../../scheduler/volumes.js'
import type { VolumeMesh } from './volume-mesh.js'

export type Written = Required<Change>
export const isWritten = <T extends Change>(change: T): change is T & Written => change.file !== undefined

/** So that the second copy of one batch is made during the first of the next. */
const BATCHES_AT_ONCE = 2

/**
 * Has nodes fetch the content of these files, from this peer or from each other, and adds them to its `keepers`.
 * `preferred` names those to try first. A node that is silent is done without; one that refuses is an error, unless
 * others step in.
 */
export function findKeepers(
  volumes: VolumeMesh,
  volume: string,
  files: Written[],
  preferred: (path: string) => string[],
  signal?: AbortSignal
): Promise<void> {
  return eachAtOnce(
    batchesOf(files, ({ file }) => file.bytes),
    BATCHES_AT_ONCE,
    async batch => {
      const nodes = volumes.nodes()
      const staying = nodes.filter(node => node.state !== 'leaving')
      const byTag = new Map(nodes.map(({ peerId }) => [tagOf(peerId), peerId]))
      const willing = new Set((staying.length < COPIES ? nodes : staying).map(node => node.peerId))
      const orders = new Map<string, string[]>()
      // The same content goes to the same nodes, and all content is spread over all of them.
      const nextFor = ({ path, file: { hash, keepers } }: Written): string | undefined => {
        if (!orders.has(hash[0]!)) orders.set(hash[0]!, inOrderFor(hash[0]!, willing))
        return [...preferred(path).map(tag => byTag.get(tag) ?? ''), ...orders.get(hash[0]!)!].find(
          peerId =>
            willing.has(peerId) && !keepers.includes(tagOf(peerId)) && !(keepers.length > 0 && volumes.isSilent(peerId))
        )
      }
      let refusal: Error | undefined
      const offer = async (route: string, group: Written[]): Promise<void> => {
        const [peerId, holder] = route.split(' ') as [string, string]
        const ask = {
          volume,
          files: group.map(({ path, file: { hash, bytes } }) => ({ path, hash, bytes })),
          from: [...new Set([byTag.get(holder) ?? [], volumes.mesh.peerId].flat())]
        }
        try {
          await volumes.ask(peerId, 'keep', ask, signal)
          for (const { file } of group) file.keepers.push(tagOf(peerId))
        } catch (error) {
          willing.delete(peerId)
          if (!(error instanceof Unanswered)) refusal ??= error as Error
        }
      }
      for (;;) {
        signal?.throwIfAborted()
        const short = batch.filter(({ file }) => file.keepers.length < COPIES)
        const routes = groupBy(short, one => `${nextFor(one) ?? ''} ${one.file.keepers[0] ?? ''}`)
        const open = [...routes].filter(([route]) => !route.startsWith(' '))
        if (open.length > 0) await Promise.all(open.map(([route, group]) => offer(route, group)))
        else if (short.length > 0 && refusal) throw refusal
        else if (short.some(({ file }) => file.keepers.length === 0))
          throw new MeshUnreachableError('no node that keeps volumes answers.')
        else return
      }
    }
  )
}
