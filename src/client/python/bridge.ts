import { decodeCbor, encodeCbor } from '../../protocol/cbor.js'
import { ProtocolError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH, MAX_SHARD_BYTES, MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import { type BridgeEvent, BridgeOrder } from '../../protocol/messages/bridge.js'
import { validate } from '../../protocol/messages/fields.js'
import { toJson } from '../../protocol/values/json.js'
import { StoredJobs } from '../detached/access.js'
import type { OwnerLink } from '../owner-link.js'
import { volumeHandle, type VolumeHost } from '../volumes/volume.js'
import { Conversation, describeError } from './conversation.js'
import { runMap } from './python-map.js'

type Order<Type> = Extract<BridgeOrder, { type: Type }>

/** The library as the Python package drives it: in a process beside a script, or in the daemon for a worker. */
export class Bridge {
  readonly #conversations = new Map<number, Conversation>()

  /** `volumes` are a script's. A worker's go by the worker protocol. */
  constructor(
    private readonly link: OwnerLink,
    private readonly sendBytes: (payload: Uint8Array) => void,
    private readonly volumes?: VolumeHost
  ) {}

  /** Throws at what our own package would not send. */
  handle(payload: Uint8Array): void {
    const order = validate(BridgeOrder, decodeCbor(payload, MAX_HEADER_DEPTH))
    const talk = this.#conversations.get(order.id)
    if (order.type === 'inputs') talk?.onInputs(order)
    else if (order.type === 'ack') talk?.onAck()
    else if (order.type === 'cancel') talk?.cancel()
    else void this.#begin(order)
  }

  /** With no `id`, for the script as a whole. */
  send(event: BridgeEvent, id?: number): void {
    this.sendBytes(encodeCbor({ ...event, id }))
  }

  close(): void {
    for (const talk of this.#conversations.values()) talk.cancel()
  }

  async #begin(order: Order<'map' | 'job' | 'volume'>): Promise<void> {
    const talk = new Conversation(event => this.send(event, order.id))
    this.#conversations.set(order.id, talk)
    try {
      if (order.type === 'map') await runMap(this.link, order, talk)
      const value =
        order.type === 'job' ? await this.#ofJob(order, talk) : order.type === 'volume' && (await this.#ofVolume(order))
      talk.send({ type: 'done', value: toJson(value ?? null) })
    } catch (error) {
      talk.send({ type: 'error', error: describeError(error) })
    }
    talk.cancel()
    this.#conversations.delete(order.id)
  }

  async #ofJob({ method, job, apiKey, folder, options }: Order<'job'>, talk: Conversation): Promise<unknown> {
    // A worker's folder is none that the daemon may look at.
    const script = { folder: this.volumes && folder, language: 'python' } as const
    const jobs = new StoredJobs(this.link.askerFor(apiKey), () => talk.signal, script)
    if (method === 'status' || method === 'cancel') return jobs[method](job)
    if (method === 'logs') {
      const lines = []
      for await (const line of jobs.logs(job, false)) lines.push(line)
      return lines
    }
    const [result, isSingle] = [await jobs.get(job, options), await jobs.isSingle(job)]
    const values = isSingle ? [result] : (result as unknown[])
    for (let start = 0, end = 0; start < values.length; start = end) {
      for (let bytes = 0; end < values.length && end - start < MAX_SHARD_INPUTS && bytes < MAX_SHARD_BYTES; end++)
        bytes += (values[end] as { length?: number } | undefined)?.length ?? 0
      await talk.sendResults(start, values.slice(start, end))
    }
    return { isSingle }
  }

  #ofVolume({ method, name, options, args }: Order<'volume'>): unknown {
    if (!this.volumes) throw new ProtocolError('an order that only a script gives')
    return (volumeHandle(this.volumes, name, options)[method] as (...args: unknown[]) => unknown)(...args)
  }
}
