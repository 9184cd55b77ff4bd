import { Outbox } from '../../base/outbox.js'
import { OrderHandler } from '../../owner/order-handler.js'
import type { OwnerPeer } from '../../owner/owner-peer.js'
import { decodeCbor } from '../../protocol/cbor.js'
import { ProtocolError } from '../../protocol/errors.js'
import { MAX_HEADER_DEPTH, MAX_VARIABLE_NAMES } from '../../protocol/limits.js'
import { jobId, validate } from '../../protocol/messages/fields.js'
import type { BlobRef, JobSpec, ScriptProcess } from '../../protocol/messages/lease.js'
import {
  type Addressed,
  type FromOwner,
  type JobEvent,
  type JobRequest,
  type Order,
  QUESTIONS
} from '../../protocol/messages/orders.js'
import { Scaling, Terms } from '../../protocol/messages/queue.js'

const GATHER_BELOW_BYTES = 64 * 1024

/** Events that may be large go alone, so that no message is over the limit of a frame. */
function mayBeLarge(event: JobEvent): boolean {
  if (event.type === 'results') return event.payload.length >= GATHER_BELOW_BYTES
  return event.type === 'answer' || event.type === 'failed'
}

/** What has stayed behind in the script is missing from a nested job too. */
function withVariablesOf(parent: JobSpec, script: ScriptProcess): ScriptProcess {
  const names = new Set([...(parent.script?.variables ?? []), ...script.variables])
  return { ...script, variables: [...names].slice(0, MAX_VARIABLE_NAMES) }
}

export interface NestingParts {
  peer: OwnerPeer
  keepsQueues: boolean
  /** Of the job that the worker has loaded. */
  spec: JobSpec
  /** As that job's needs have it. */
  lendsPython?: string
  /** Makes sure that this node can hand that job's packages on. */
  fetchPackages(): Promise<void>
  /** Gets what that job's owner lends, and gives the path of its file, or its pieces. */
  borrow: (blob: BlobRef, wantsPath: boolean) => AsyncIterable<Uint8Array | string>
}

/** Owns the jobs that one worker's function starts. They end when the worker does. */
export class NestedJobs {
  readonly #orders: OrderHandler

  constructor(
    private readonly parts: NestingParts,
    send: (events: FromOwner) => void
  ) {
    const outbox = new Outbox<Addressed>(send)
    this.#orders = new OrderHandler({
      connect: () => parts.fetchPackages().then(() => parts.peer),
      keepsQueues: () => parts.keepsQueues,
      emit: (to, event) => {
        if (mayBeLarge(event)) outbox.sendAlone([to, event])
        else outbox.add([to, event])
      }
    })
  }

  /** Throws at what our own worker would not send. */
  handle(payload: Uint8Array): void {
    this.carryOut(decodeCbor(payload, MAX_HEADER_DEPTH) as Order)
  }

  carryOut(order: Order): void {
    if (order.type === 'start') {
      validate(jobId, order.jobId)
      order.request = this.#inherit(order.request)
    } else if (order.type === 'volume') {
      // It would act on the daemon's own files.
      throw new ProtocolError('an order that only a script gives')
    } else if (order.type === 'ask') {
      const { question } = order
      if (!QUESTIONS.includes(question.method)) throw new ProtocolError('unknown question')
      if (question.method === 'define') question.argument.request = this.#inherit(question.argument.request)
    }
    this.#orders.handle(order)
  }

  close(): void {
    void this.#orders.close()
  }

  /** A job gets its parent's packages. A map, whose function is part of the parent's, also gets its image, `env` and mounts. */
  #inherit({ terms, packageDirs, scaling, ...request }: JobRequest): JobRequest {
    const parent = this.parts.spec
    // It would offer the daemon's own files.
    if (request.project ?? terms.spec.project) throw new ProtocolError('a folder, which only a script offers')
    const isMap = terms.spec.pool === undefined || request.isPartOfParent === true
    const image = terms.spec.image ?? (isMap ? parent.image : undefined)
    const isAsParent = isMap && !terms.spec.image
    const ownEnvironment = terms.spec.ownEnvironment ?? (isAsParent ? parent.ownEnvironment : undefined)
    const env = isMap ? [...new Map([...parent.env, ...terms.spec.env])] : terms.spec.env
    const own = terms.spec.volumes
    const mounts = isMap ? (parent.volumes ?? []).filter(({ at }) => at && !own?.some(other => other.at === at)) : []
    const volumes = mounts.length > 0 ? [...mounts, ...(own ?? [])] : own
    if (packageDirs.length > (parent.manifest?.packages.length ?? 0))
      throw new ProtocolError('a package that its job does not have')
    const spec = {
      ...terms.spec,
      code: parent.code,
      manifest: parent.manifest,
      imports: parent.imports,
      environment: parent.environment,
      ownEnvironment,
      timeZone: parent.timeZone,
      locale: parent.locale,
      image,
      env,
      volumes,
      script: terms.spec.script && withVariablesOf(parent, terms.spec.script)
    }
    const lendsPython = ownEnvironment?.isOtherPython ? undefined : this.parts.lendsPython
    const needs = { ...terms.needs, container: image !== undefined, lendsPython }
    return {
      ...request,
      terms: validate(Terms, { ...terms, needs, spec }),
      scaling: scaling && validate(Scaling, scaling),
      packageDirs: [],
      installation: undefined,
      loadedBy: []
    }
  }
}
