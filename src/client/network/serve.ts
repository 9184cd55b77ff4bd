import { setTimeout as sleep } from 'node:timers/promises'
import type { MessagePort } from 'node:worker_threads'
import { type Invite, meshIdOf } from '../../protocol/token.js'
import { ClientMesh } from './client-mesh.js'
import {
  type FromNetwork,
  type JobEvent,
  type JobRequest,
  type Target,
  type ToNetwork,
  transferable
} from './messages.js'
import { errorEvent, type OwnedJob } from './owned-job.js'

/** How long an exiting script waits for nodes to hear that its jobs are over. */
const FAREWELL_MS = 400

/** The network thread's side of the client. */
export function serveJobs(port: MessagePort, startEmbeddedNode: () => Promise<Invite>): void {
  const meshes = new Map<string, Promise<ClientMesh>>()
  /** Undefined while the job is being set up. */
  const jobs = new Map<string, OwnedJob | undefined>()

  function connect({ mesh, home }: Target): Promise<ClientMesh> {
    const id = mesh ? meshIdOf(mesh.key) : 'embedded'
    if (!meshes.has(id)) {
      const connecting = (mesh ? Promise.resolve(mesh) : startEmbeddedNode()).then(invite =>
        ClientMesh.connect(invite, mesh?.mdns ?? false, home)
      )
      meshes.set(id, connecting)
      // The job that is waiting for it reports the failure, and the next one tries again.
      connecting.catch(() => meshes.delete(id))
    }
    return meshes.get(id)!
  }

  function post(jobId: string, event: JobEvent): void {
    if (event.type !== 'results') return port.postMessage({ ...event, jobId } satisfies FromNetwork)
    const payload = transferable(event.payload)
    port.postMessage({ ...event, payload, jobId } satisfies FromNetwork, [payload.buffer])
  }

  async function run(jobId: string, request: JobRequest): Promise<void> {
    jobs.set(jobId, undefined)
    try {
      const job = await (
        await connect(request.target)
      ).start(
        jobId,
        request,
        event => post(jobId, event),
        () => !jobs.has(jobId)
      )
      jobs.set(jobId, job)
      await job?.finished
    } catch (error) {
      post(jobId, errorEvent(error))
    }
    jobs.delete(jobId)
  }

  function cancel(jobId: string): Promise<void> | undefined {
    const job = jobs.get(jobId)
    if (job) job.cancel()
    else jobs.delete(jobId)
    return job?.finished
  }

  async function exit(flag: Int32Array): Promise<void> {
    await Promise.race([Promise.all([...jobs.keys()].map(async jobId => cancel(jobId))), sleep(FAREWELL_MS)])
    Atomics.store(flag, 0, 1)
    Atomics.notify(flag, 0)
  }

  port.on('message', (message: ToNetwork) => {
    if (message.type === 'connect') void connect(message.target)
    else if (message.type === 'start') void run(message.jobId, message.request)
    else if (message.type === 'inputs') jobs.get(message.jobId)?.addInputs(message.chunk)
    else if (message.type === 'logs-read') jobs.get(message.jobId)?.logsRead(message.weight)
    else if (message.type === 'cancel') void cancel(message.jobId)
    else void exit(message.flag)
  })
}
