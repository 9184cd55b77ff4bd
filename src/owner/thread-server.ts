import { setTimeout as sleep } from 'node:timers/promises'
import type { MessagePort } from 'node:worker_threads'
import { Outbox } from '../base/outbox.js'
import { stopAllMulticast } from '../mesh/host/multicast.js'
import type { Needs, Presence } from '../protocol/messages/membership.js'
import {
  type Addressed,
  type FromOwner,
  type JobEvent,
  type Target,
  type ToOwner,
  transferable
} from '../protocol/messages/orders.js'
import { EMBEDDED_MESH_ID, type Invite, meshIdOf } from '../protocol/token.js'
import { OrderHandler } from './order-handler.js'
import { OwnerPeer } from './owner-peer.js'

/** How long an exiting script waits for nodes to hear that its jobs are over. */
const FAREWELL_MS = 400
/** And for the one node that keeps its traces, where a job whose last report is missing shows as lost. */
const LAST_REPORT_MS = 3000
const COPY_BYTES = 4096

export interface EmbeddedNode {
  invite: Invite
  /** Looks for the GPUs, Python or Docker engine that a job needs, and resolves to what the node then offers. */
  equipFor(needs: Needs): Promise<Presence>
  endAllJobs(): Promise<void>
}

/** The network thread's side of the client. */
export function serveJobs(port: MessagePort, startEmbeddedNode: () => Promise<EmbeddedNode>): void {
  const meshes = new Map<string, Promise<OwnerPeer>>()
  const outbox = new Outbox<Addressed>(send)
  const orders = new OrderHandler({ connect, keepsQueues: target => target.mesh !== undefined, emit: post })
  let embedded: EmbeddedNode | undefined

  async function connect({ mesh, home }: Target, needs?: Needs): Promise<OwnerPeer> {
    const id = mesh ? meshIdOf(mesh.key) : EMBEDDED_MESH_ID
    if (!meshes.has(id)) {
      const connecting = mesh
        ? OwnerPeer.connect(mesh, mesh.mdns, home)
        : startEmbeddedNode().then(node => OwnerPeer.connect((embedded = node).invite, false, home))
      meshes.set(id, connecting)
      // The job that is waiting for it reports the failure, and the next one tries again.
      connecting.catch(() => meshes.delete(id))
    }
    const peer = await meshes.get(id)!
    peer.traceSender.isOn = mesh !== undefined
    if (mesh) peer.dialing!.addresses = mesh.addresses
    else if (needs?.gpu || needs?.container || needs?.python) {
      // Its own gossip of what it has just found may come after the job has judged it.
      const ownNode = await embedded!.equipFor(needs)
      await peer.reach()
      peer.mesh.nodes.set(ownNode.peerId, ownNode)
    }
    return peer
  }

  function post(to: string, event: JobEvent): void {
    if (event.type === 'results') event.payload = transferable(event.payload)
    outbox.add([to, event])
  }

  function send(events: FromOwner): void {
    const payloads = events.flatMap(([, event]) => (event.type === 'results' ? [event.payload] : []))
    // Handing a small buffer over costs more than copying it.
    port.postMessage(
      events,
      payloads.filter(payload => payload.length > COPY_BYTES).map(payload => payload.buffer as ArrayBuffer)
    )
  }

  async function exit({ flag, hasClasses }: Extract<ToOwner, { type: 'exit' }>): Promise<void> {
    const peers = [...meshes.values()]
    const within = (ms: number, tasks: Promise<unknown>[]): Promise<unknown> =>
      Promise.race([Promise.allSettled(tasks), sleep(ms)])
    // Closing ends the jobs at once, so the reports say how they ended.
    const closing = orders.close()
    const reports = peers.map(async peer => (await peer).traceSender.flush())
    const receptions = peers.map(async peer => (await peer).reception.close())
    await Promise.all([within(FAREWELL_MS, [closing, ...receptions]), within(LAST_REPORT_MS, reports)])
    // These workers die with this process, so their `exit` has to run first.
    if (hasClasses) await embedded?.endAllJobs()
    await stopAllMulticast()
    Atomics.store(flag, 0, 1)
    Atomics.notify(flag, 0)
  }

  port.on('message', (message: ToOwner) => (message.type === 'exit' ? void exit(message) : orders.handle(message)))
}
