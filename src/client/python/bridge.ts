import { decodeCbor, encodeCbor } from '../../protocol/cbor.js'
import { JobCancelledError, ProtocolError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH } from '../../protocol/limits.js'
import { type BridgeEvent, BridgeOrder, type BridgeOrderOf } from '../../protocol/messages/bridge.js'
import { validate } from '../../protocol/messages/fields.js'
import type { BlobRef } from '../../protocol/messages/lease.js'
import { toJson } from '../../protocol/values/json.js'
import { StoredJobs } from '../detached/access.js'
import type { OwnerLink } from '../owner-link.js'
import { Deployed } from '../pools/deployed.js'
import { volumeHandle, type VolumeHost } from '../volumes/volume.js'
import { Conversation, describeError } from './conversation.js'
import { deployApp, runDeployed, runOnPool } from './python-calls.js'
import { answerAboutJob } from './python-job.js'
import { runMap } from './python-map.js'
import { PythonPool } from './python-pool.js'

/** Each begins a conversation, which ends with `done` or `error`. */
type Opening = Exclude<
  BridgeOrder,
  { type: 'inputs' | 'ack' | 'cancel' | 'recode' | 'calls' | 'abandon' | 'lend' | 'unlend' }
>

export interface BridgeHost {
  /** A script's. A worker's go by the worker protocol. */
  volumes?: VolumeHost
  /** For a worker: what its job's owner lends, as the path of a file or in pieces. */
  borrow?: (blob: BlobRef, wantsPath: boolean) => AsyncIterable<Uint8Array | string>
}

/** The library as the Python package drives it: in a process beside a script, or in the daemon for a worker. */
export class Bridge {
  readonly #conversations = new Map<number, Conversation>()
  /** By the id of the conversation that each lasts as long as. */
  readonly #pools = new Map<number, PythonPool>()

  constructor(
    private readonly link: OwnerLink,
    private readonly sendBytes: (payload: Uint8Array) => void,
    private readonly host: BridgeHost
  ) {}

  /** Throws at what our own package would not send. */
  handle(payload: Uint8Array): void {
    const order = validate(BridgeOrder, decodeCbor(payload, MAX_HEADER_DEPTH))
    const talk = this.#conversations.get(order.id)
    const pool = this.#pools.get(order.id)
    if (order.type === 'calls') pool?.call(order)
    else if (order.type === 'inputs') talk?.onInputs(order)
    else if (order.type === 'ack') talk?.onAck()
    else if (order.type === 'cancel') this.#end(order.id)
    else if (order.type === 'recode') this.#recode(order)
    else if (order.type === 'abandon') pool?.abandon(order.indices)
    else if (order.type === 'lend') pool?.lend(order)
    else if (order.type === 'unlend') pool?.unlend(order.hashes)
    else void this.#converse(order)
  }

  /** With no `id`, for the script as a whole. */
  send(event: BridgeEvent, id?: number): void {
    this.sendBytes(encodeCbor({ ...event, id }))
  }

  close(): void {
    for (const id of [...this.#conversations.keys()]) this.#end(id)
  }

  #begin(id: number): Conversation {
    const talk = new Conversation(event => this.send(event, id))
    this.#conversations.set(id, talk)
    return talk
  }

  #end(id: number): void {
    this.#conversations.get(id)?.cancel()
    this.#conversations.delete(id)
    this.#pools.delete(id)
  }

  async #converse(order: Opening): Promise<void> {
    const talk = this.#begin(order.id)
    try {
      talk.send({ type: 'done', value: toJson(await this.#carryOut(order, talk)) })
    } catch (error) {
      talk.send({ type: 'error', error: describeError(error) })
    }
    this.#end(order.id)
  }

  #carryOut(order: Opening, talk: Conversation): unknown {
    switch (order.type) {
      case 'map':
        return runMap(this.link, order, talk)
      case 'pool':
        return this.#openPool(order)
      case 'run':
        return this.#run(order, talk)
      case 'scale':
        return typeof order.on === 'number'
          ? this.#poolOf(order.on).pool.updateAutoscaler(order.options)
          : new Deployed(this.#jobs(order, talk), order.on, undefined).updateAutoscaler(order.options)
      case 'slots':
        return this.#poolOf(order.pool).slots()
      case 'close':
        return this.#poolOf(order.pool).pool.close()
      case 'deploy':
        return deployApp(order, id => this.#poolOf(id), this.#jobs(order, talk))
      case 'job':
        return answerAboutJob(this.#jobs(order, talk), order, talk)
      case 'volume':
        return this.#ofVolume(order)
      case 'borrow':
        return this.#borrow(order, talk)
    }
  }

  #openPool(order: BridgeOrderOf<'pool'>): void {
    try {
      this.#pools.set(order.pool, new PythonPool(this.link, order, this.#begin(order.pool)))
    } catch (error) {
      this.#end(order.pool)
      throw error
    }
  }

  #recode(order: BridgeOrderOf<'recode'>): void {
    try {
      this.#pools.get(order.id)?.recode(order)
    } catch (error) {
      this.send({ type: 'error', error: describeError(error) }, order.id)
      this.#end(order.id)
    }
  }

  #poolOf(id: number): PythonPool {
    const pool = this.#pools.get(id)
    if (!pool) throw new JobCancelledError('the pool was closed.')
    return pool
  }

  #jobs({ apiKey, folder }: { apiKey?: string; folder?: string }, talk: Conversation): StoredJobs {
    // A worker's folder is none that the daemon may look at.
    const script = { folder: this.host.volumes && folder, language: 'python', output: talk.output } as const
    return new StoredJobs(this.link.askerFor(apiKey), signal => signal ?? talk.signal, script)
  }

  async #run(order: BridgeOrderOf<'run'>, talk: Conversation): Promise<void> {
    const ranges =
      typeof order.on === 'number'
        ? runOnPool(this.#poolOf(order.on), order, talk)
        : runDeployed(this.#jobs(order, talk), order.on, order, talk)
    for await (const { start, values } of ranges) await talk.sendResults(start, values)
  }

  #ofVolume({ method, name, options, args }: BridgeOrderOf<'volume'>): unknown {
    const { volumes } = this.host
    if (!volumes) throw new ProtocolError('an order that only a script gives')
    return (volumeHandle(volumes, name, options)[method] as (...args: unknown[]) => unknown)(...args)
  }

  async #borrow({ hash, bytes, wantsPath }: BridgeOrderOf<'borrow'>, talk: Conversation): Promise<void> {
    const { borrow } = this.host
    if (!borrow) throw new ProtocolError('an order that only a worker gives')
    for await (const piece of borrow({ hash, bytes }, wantsPath)) await talk.sendResults(0, [piece])
  }
}
