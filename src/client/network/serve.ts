import { setTimeout as sleep } from 'node:timers/promises'
import type { MessagePort } from 'node:worker_threads'
import type { Needs, Presence } from '../../protocol/messages/membership.js'
import { type Invite, meshIdOf } from '../../protocol/token.js'
import { ClientMesh } from './client-mesh.js'
import {
  type FromNetwork,
  type JobEvent,
  type JobRequest,
  type Target,
  type ToJob,
  type ToNetwork,
  transferable
} from './messages.js'
import { errorEvent, type OwnedJob } from './owned-job.js'

/** How long an exiting script waits for nodes to hear that its jobs are over. */
const FAREWELL_MS = 400
const COPY_BYTES = 4096

export interface EmbeddedNode {
  invite: Invite
  /** Looks for the GPUs or the Docker engine that a job needs, and resolves to what the node then offers. */
  equipFor(needs: Needs): Promise<Presence>
  endAllJobs(): Promise<void>
}

/** The network thread's side of the client. */
export function serveJobs(port: MessagePort, startEmbeddedNode: () => Promise<EmbeddedNode>): void {
  const meshes = new Map<string, Promise<ClientMesh>>()
  /** While a job is being set up, the orders that have come for it. */
  const jobs = new Map<string, OwnedJob | ToJob[]>()
  const outbox: FromNetwork = []
  let embedded: EmbeddedNode | undefined

  function connect({ mesh, home }: Target): Promise<ClientMesh> {
    const id = mesh ? meshIdOf(mesh.key) : 'embedded'
    if (!meshes.has(id)) {
      const connecting = mesh
        ? ClientMesh.connect(mesh, mesh.mdns, home)
        : startEmbeddedNode().then(node => ClientMesh.connect((embedded = node).invite, false, home))
      meshes.set(id, connecting)
      // The job that is waiting for it reports the failure, and the next one tries again.
      connecting.catch(() => meshes.delete(id))
    }
    return meshes.get(id)!
  }

  /** What one read from the network brings goes in one message. */
  function post(to: string, event: JobEvent): void {
    if (outbox.length === 0) process.nextTick(flush)
    if (event.type === 'results') event.payload = transferable(event.payload)
    outbox.push([to, event])
  }

  function flush(): void {
    const events = outbox.splice(0)
    const payloads = events.flatMap(([, event]) => (event.type === 'results' ? [event.payload] : []))
    // Handing a small buffer over costs more than copying it.
    port.postMessage(
      events,
      payloads.filter(payload => payload.length > COPY_BYTES).map(payload => payload.buffer as ArrayBuffer)
    )
  }

  async function run(jobId: string, request: JobRequest): Promise<void> {
    const early: ToJob[] = []
    jobs.set(jobId, early)
    try {
      const { target, needs } = request
      const mesh = await connect(target)
      const ownNode = !target.mesh && (needs.gpu || needs.container) ? await embedded!.equipFor(needs) : undefined
      const job = await mesh.start(jobId, request, post, { ownNode, isCancelled: () => !jobs.has(jobId) })
      if (job) {
        if (!jobs.has(jobId)) early.push({ type: 'cancel', jobId, feedId: jobId })
        jobs.set(jobId, job)
        for (const order of early.splice(0)) job.obey(order)
        await job.finished
      }
    } catch (error) {
      post(jobId, errorEvent(error))
    }
    jobs.delete(jobId)
  }

  function pass(order: ToJob): void {
    const job = jobs.get(order.jobId)
    if (!Array.isArray(job)) job?.obey(order)
    else if (order.type === 'cancel' && order.feedId === order.jobId) jobs.delete(order.jobId)
    else job.push(order)
  }

  async function exit({ flag, hasClasses }: Extract<ToNetwork, { type: 'exit' }>): Promise<void> {
    const farewells = [...jobs].map(async ([jobId, job]) => {
      pass({ type: 'cancel', jobId, feedId: jobId })
      if (!Array.isArray(job)) await job.finished
    })
    await Promise.race([Promise.all(farewells), sleep(FAREWELL_MS)])
    // These workers die with this process, so their `exit` has to run first.
    if (hasClasses) await embedded?.endAllJobs()
    Atomics.store(flag, 0, 1)
    Atomics.notify(flag, 0)
  }

  port.on('message', (message: ToNetwork) => {
    if (message.type === 'connect') void connect(message.target)
    else if (message.type === 'start') void run(message.jobId, message.request)
    else if (message.type === 'exit') void exit(message)
    else pass(message)
  })
}
