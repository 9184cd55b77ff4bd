import { setTimeout as sleep } from 'node:timers/promises'
import { getOrAdd } from '../base/collections.js'
import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { stopAllMulticast } from '../mesh/host/multicast.js'
import type { Needs, Presence } from '../protocol/messages/membership.js'
import type { Emit, Order, Target } from '../protocol/messages/orders.js'
import { EMBEDDED_MESH_ID, type Invite, meshIdOf } from '../protocol/token.js'
import { OrderHandler } from './order-handler.js'
import { OwnerPeer } from './owner-peer.js'

const debug = debugFor('owner')

/** How long an exiting script waits for nodes to hear that its jobs are over. */
const FAREWELL_MS = 400
/** And for the one node that keeps its traces, where a job whose last report is missing shows as lost. */
const LAST_REPORT_MS = 3000

export interface EmbeddedNode {
  invite: Invite
  /** Looks for the GPUs, Python or Docker engine that a job needs, and resolves to what the node then offers. */
  equipFor(needs: Needs): Promise<Presence>
  endAllJobs(): Promise<void>
}

/** Gives the tasks of an exiting script `ms` to end. It exits whatever becomes of them. */
async function finishWithin(ms: number, what: string, tasks: Promise<unknown>[]): Promise<void> {
  const ended = Promise.all(tasks.map(task => task.catch(debug.swallow('at exit, cannot %s', what))))
  const isInTime = await Promise.race([ended.then(() => true), sleep(ms, false)])
  if (!isInTime) debug('at exit, cannot %s within %d ms', what, ms)
}

export interface ScriptOwner {
  handle(order: Order): void
  /** Cancels everything, and resolves when the nodes have been told. */
  exit(hasClasses: boolean): Promise<void>
}

/** Owns a script's jobs, on each mesh that it uses. */
export function ownJobs(emit: Emit, startEmbeddedNode: () => Promise<EmbeddedNode>): ScriptOwner {
  /** By the id of the mesh. One that fails to connect is taken out. */
  const peers = new Map<string, Promise<OwnerPeer>>()
  const orders = new OrderHandler({ connect, keepsQueues: target => target.mesh !== undefined, emit })
  /** Set before its peer connects. */
  let embedded: EmbeddedNode | undefined

  async function openPeer({ mesh, home }: Target): Promise<OwnerPeer> {
    if (mesh) return OwnerPeer.connect(mesh, mesh.mdns, home)
    embedded = await startEmbeddedNode()
    return OwnerPeer.connect(embedded.invite, false, home)
  }

  function peerFor(target: Target): Promise<OwnerPeer> {
    const id = target.mesh ? meshIdOf(target.mesh.key) : EMBEDDED_MESH_ID
    return getOrAdd(peers, id, async () => {
      try {
        return await openPeer(target)
      } catch (error) {
        // The job that is waiting for it reports the failure, and the next one tries again.
        peers.delete(id)
        throw error
      }
    })
  }

  async function connect(target: Target, needs?: Needs): Promise<OwnerPeer> {
    const { mesh } = target
    const peer = await peerFor(target)
    peer.traceSender.isOn = mesh !== undefined
    if (mesh) {
      const dialing = present(peer.dialing, 'a script’s peer dials')
      dialing.addresses = mesh.addresses
    } else if (needs?.gpu || needs?.container || needs?.python) {
      // Its own gossip of what it has just found may come after the job has judged it.
      const ownNode = await present(embedded, 'a peer with no mesh has an embedded node').equipFor(needs)
      await peer.reach()
      peer.mesh.nodes.set(ownNode.peerId, ownNode)
    }
    return peer
  }

  async function exit(hasClasses: boolean): Promise<void> {
    const connecting = [...peers.values()]
    // Closing ends the jobs at once, so the reports say how they ended.
    const closing = orders.close()
    const reports = connecting.map(async peer => (await peer).traceSender.flush())
    const receptions = connecting.map(async peer => (await peer).reception.close())
    await Promise.all([
      finishWithin(FAREWELL_MS, 'tell the nodes that the jobs are over', [closing, ...receptions]),
      finishWithin(LAST_REPORT_MS, 'send the last traces', reports)
    ])
    // These workers die with this process, so their `exit` has to run first.
    if (hasClasses) await embedded?.endAllJobs()
    await stopAllMulticast()
  }

  return { handle: order => orders.handle(order), exit }
}
