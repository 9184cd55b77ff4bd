// Entry point of the process that the Python package starts. It has frames on stdin and stdout, and ends with its script.
import { debugFor } from './base/debug.js'
import { Outbox } from './base/outbox.js'
// Results may hold job handles, which this teaches the codec.
import './client/detached/job.js'
import { Bridge } from './client/python/bridge.js'
import { ScriptLink } from './client/script-link.js'
import { notifyOfDebugSetting, redirectNotices } from './client/terminal.js'
import { ownJobs } from './owner/script-owner.js'
import { encodeFrames, FrameReader, type Message } from './protocol/frames.js'
import { MAX_PAYLOAD_BYTES, TIMING } from './protocol/limits.js'
import type { Addressed, Order } from './protocol/messages/orders.js'

const debug = debugFor('client')

/** More than the owner's own limits on saying farewell, with a class's `exit`. */
const EXIT_WAIT_MS = 3600 + TIMING.exitGraceMs

/** No code of the user's runs in this process, so nothing blocks it, and the mesh needs no thread of its own. */
class DirectLink extends ScriptLink {
  readonly #outbox = new Outbox<Addressed>(events => this.deliver(events))
  readonly #owner = ownJobs(
    (to, event) => this.#outbox.add([to, event]),
    async () => (await import('./node/embedded.js')).startEmbeddedNode()
  )

  exit(): Promise<void> {
    return this.#owner.exit(this.hasClasses)
  }

  protected pass(order: Order): void {
    this.#owner.handle(order)
  }

  protected onHeld(): void {}
}

const link = new DirectLink()
const send = (payload: Uint8Array): void =>
  void process.stdout.write(Buffer.concat(encodeFrames({ type: 'nested', payload }).flat()))
const bridge = new Bridge(link, send, { volumes: link.volumes })
redirectNotices(text => bridge.send({ type: 'notice', text }))
notifyOfDebugSetting()

let isOrderly = false
let ending: Promise<void> | undefined

/** A script that has ended by itself gets what it has written to volumes committed. */
async function end(): Promise<void> {
  bridge.close()
  if (isOrderly) await link.volumes.commitOpened()
  setTimeout(() => process.exit(), EXIT_WAIT_MS)
  await link.exit()
  process.stdout.write('', () => process.exit())
}

const endOnce = (): void => void (ending ??= end())
const reader = new FrameReader(MAX_PAYLOAD_BYTES, received => {
  const { type, payload } = received as Message
  if (type === 'close') isOrderly = true
  else bridge.handle(payload!)
})
process.stdout.on('error', error => {
  debug('cannot write to the Python script, so its client ends: %s', error)
  endOnce()
})
process.stdin.on('data', chunk => reader.push(chunk)).on('end', endOnce)
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, endOnce)
