import type { MessagePort } from 'node:worker_threads'
import { Outbox } from '../base/outbox.js'
import {
  type Addressed,
  type FromOwner,
  type JobEvent,
  type ToOwner,
  transferable
} from '../protocol/messages/orders.js'
import { type EmbeddedNode, ownJobs } from './script-owner.js'

/** Handing over a buffer of up to this size costs more than copying it. */
const COPY_BYTES = 4096

/** Runs on a script's second thread, and owns the script's jobs. */
export function serveJobs(port: MessagePort, startEmbeddedNode: () => Promise<EmbeddedNode>): void {
  const outbox = new Outbox<Addressed>(send, flush => setImmediate(flush))
  const owner = ownJobs(post, startEmbeddedNode)

  function post(to: string, event: JobEvent): void {
    if (event.type === 'results') event.payload = transferable(event.payload)
    outbox.add([to, event])
  }

  function send(events: FromOwner): void {
    const payloads = events.flatMap(([, event]) => (event.type === 'results' ? [event.payload] : []))
    const handedOver = payloads.filter(({ length }) => length > COPY_BYTES).map(({ buffer }) => buffer as ArrayBuffer)
    port.postMessage(events, handedOver)
  }

  async function exit({ flag, hasClasses }: Extract<ToOwner, { type: 'exit' }>): Promise<void> {
    await owner.exit(hasClasses)
    Atomics.store(flag, 0, 1)
    Atomics.notify(flag, 0)
  }

  port.on('message', (message: ToOwner) => {
    if (message.type === 'exit') void exit(message)
    else owner.handle(message)
  })
}
