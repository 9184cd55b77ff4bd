// The library inside a worker. It is loaded only when a function uses it.
import { Api } from '../client/api.js'
import { pathsOf } from '../client/capture/host.js'
import { packageIndex } from '../client/capture/modules/package-index.js'
import { Client } from '../client/client.js'
import { OwnerLink } from '../client/owner-link.js'
import { realDir } from '../client/packages/installed.js'
import { decodeCbor, encodeCbor } from '../protocol/cbor.js'
import { ResourceExhaustedError } from '../protocol/errors.js'
import { MAX_HEADER_DEPTH, MAX_PAYLOAD_BYTES, MIB } from '../protocol/limits.js'
import type { FromOwner, Order, Target } from '../protocol/messages/orders.js'
import type { JobContext } from './job-context.js'
import type { Pipe } from './pipe.js'

/** For a shorter wait, the node would start another worker in vain. */
const WAITING_AFTER_MS = 20

/** Reaches the mesh through the worker's node, which has the key. */
export class DaemonLink extends OwnerLink {
  #timer: NodeJS.Timeout | undefined
  #isWaiting = false

  constructor(
    private readonly pipe: Pipe,
    private readonly job: JobContext,
    private readonly keepAlive: () => void
  ) {
    super()
  }

  post(order: Order): void {
    const payload = encodeCbor(order)
    if (payload.length > MAX_PAYLOAD_BYTES)
      throw new ResourceExhaustedError(
        `inside a function, a detached job has at most ${Math.floor(MAX_PAYLOAD_BYTES / MIB)} MB of inputs. Split it.`
      )
    this.pipe.send({ type: 'nested', payload })
  }

  connect(): Target {
    return { home: '' }
  }

  commitBefore(named: unknown): Promise<unknown> | undefined {
    return named ? this.job.volumes?.commit() : undefined
  }

  receive(payload: Uint8Array): void {
    this.deliver(decodeCbor(payload, MAX_HEADER_DEPTH) as FromOwner)
  }

  override withCallSignal(signal?: AbortSignal): AbortSignal | undefined {
    const call = this.job.calls.current()
    if (!call || call.isOver) return signal
    return signal ? AbortSignal.any([signal, call.signal]) : call.signal
  }

  protected onHeld(isHeld: boolean): void {
    if (isHeld) this.keepAlive()
    clearTimeout(this.#timer)
    if (isHeld === this.#isWaiting) return
    this.#timer = setTimeout(
      () => this.pipe.send({ type: 'waiting', on: (this.#isWaiting = isHeld) }),
      WAITING_AFTER_MS
    )
  }
}

export function openLibrary(exports: object, link: DaemonLink, { terms, refs }: JobContext): Api {
  const packageDirs = terms.packageDirs.map(realDir)
  // What an ES module of a package exports cannot be told by looking at it, so we go by how it came here.
  for (const [value, { source, path }] of refs.exports())
    if (source.type === 'package') packageIndex.add(value, { ...source, dir: packageDirs[source.index]!, path })
  return new Api(
    new Client(link, {
      api: new Map(pathsOf(exports)),
      packageDirs,
      preload: refs.preload,
      rebuilt: refs.rebuilt,
      setup: refs.setup
    })
  )
}
