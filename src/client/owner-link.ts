import { JobCancelledError } from '../protocol/errors.js'
import type { Needs } from '../protocol/messages/membership.js'
import {
  type Asker,
  type Asking,
  type FromOwner,
  type InputChunk,
  type JobEvent,
  type JobRequest,
  type Order,
  type Question,
  type Target,
  transferable
} from '../protocol/messages/orders.js'
import type { VolumeRequest, VolumeRef } from '../protocol/messages/volume-orders.js'
import type { Attachment } from '../protocol/messages/volume.js'
import { OpenQuestions } from '../protocol/questions.js'
import { newId } from '../protocol/queues/ids.js'
import { DEFAULT_VOLUME } from '../protocol/volume-names.js'
import { tellOfPlainReads } from './process/variable-notices.js'
import { notifyOnce } from './terminal.js'

export interface JobListener {
  onEvent(event: JobEvent): void
  /** The user pressed Ctrl-C, and the script has a handler of its own for that. */
  onInterrupt?(): void
  onFailure?(error: Error): void
}

/** How the library reaches a mesh: from a script through a thread, and from a worker through its node. */
export abstract class OwnerLink {
  /** By the id of a caller or a question. */
  protected readonly listeners = new Map<string, JobListener>()
  readonly #questions = new OpenQuestions<string>()
  /** By calls, since the last `reloadAfter`. A job may turn out to use the default volume without naming it. */
  #hasSharedChanged = false
  /** How many callers and questions wait for the mesh. */
  #holds = 0

  abstract post(order: Order, transfer?: ArrayBuffer[]): void
  /** Finds out which mesh is meant, and starts connecting to it. With `isDetached`, no embedded node will do. */
  abstract connect(apiKey: string | undefined, isDetached?: boolean): Target
  /** Commits what has been written here, ahead of work that may read it. Undefined if there is nothing to wait for. */
  abstract commitBefore(named: VolumeRef[] | undefined, target: Target): Promise<unknown> | undefined
  /** Whether anything is waiting for the mesh. */
  protected abstract onHeld(isHeld: boolean): void

  /** Brings a folder that the user has chosen for volumes up to date, ahead of results. Undefined if there is nothing to wait for. */
  reloadAfter(request: JobRequest): Promise<unknown> | undefined {
    const named = request.terms.spec.volumes ?? []
    const unnamed = this.#hasSharedChanged ? { name: DEFAULT_VOLUME, lazy: false } : undefined
    const shared = named.find(({ name }) => name === DEFAULT_VOLUME) ?? unnamed
    this.#hasSharedChanged = false
    return shared && this.reload?.(shared, request.target)
  }

  /** Only a script has such a folder. */
  protected reload?(shared: Attachment, target: Target): Promise<unknown> | undefined

  /** Inside a worker, whatever a call starts is also cancelled with that call. */
  withCallSignal(signal?: AbortSignal): AbortSignal | undefined {
    return signal
  }

  /** Returns `jobId`. A pool keeps its code for its next job, so it sends a copy. */
  start(jobId: string, request: JobRequest): string {
    const code = request.scaling ? new Uint8Array(request.code) : transferable(request.code)
    this.post({ type: 'start', jobId, request: { ...request, code } }, [code.buffer])
    return jobId
  }

  /** The payload's whole buffer is given up. */
  sendInputs(jobId: string, callerId: string, chunk: InputChunk): void {
    this.post({ type: 'inputs', jobId, callerId, chunk }, [chunk.payload.buffer as ArrayBuffer])
  }

  askerFor(apiKey: string | undefined): Asker {
    let target: Target | undefined
    return async (method, argument, signal) => {
      signal?.throwIfAborted()
      target ??= this.connect(apiKey, true)
      // What a deployment reads is not known here.
      if (method === 'submit' && !('queue' in argument!)) await this.commitBefore([], target)
      const question = { method, argument } as Question
      if (question.method === 'define') tellOfPlainReads(question.argument.request)
      return (await this.#ask({ type: 'ask', target, question }, signal)) as never
    }
  }

  askAboutVolume(target: Target, question: VolumeRequest): Promise<unknown> {
    return this.#ask({ type: 'volume', target, question }, undefined)
  }

  /** How many calls with these needs the mesh could run at once, if it had nothing else to do. */
  async countSlots(target: Target, needs: Needs, signal?: AbortSignal): Promise<number> {
    return (await this.#ask({ type: 'slots', target, question: needs }, signal)) as number
  }

  subscribe(id: string, listener: JobListener): void {
    this.listeners.set(id, listener)
  }

  unsubscribe(id: string): void {
    this.listeners.delete(id)
  }

  /** Counts as waiting until the returned function is called. A stream that nobody reads does not, nor a pool. */
  hold(): () => void {
    this.#holds++
    if (this.#holds === 1) this.onHeld(true)
    return () => {
      this.#holds--
      if (this.#holds === 0) this.onHeld(false)
    }
  }

  protected get isHeld(): boolean {
    return this.#holds > 0
  }

  protected deliver(events: FromOwner): void {
    for (const [to, event] of events) {
      if (event.type !== 'committing') this.listeners.get(to)?.onEvent(event)
      else if (event.volumes.includes(DEFAULT_VOLUME)) this.#hasSharedChanged = true
    }
  }

  async #ask(asking: Asking, signal: AbortSignal | undefined): Promise<unknown> {
    const id = newId()
    const withdraw = (error: Error): void => {
      this.post({ type: 'unask', id })
      this.#questions.giveUp(id, error)
    }
    const onAbort = (): void => withdraw(signal?.reason as Error)
    const letGo = this.hold()
    try {
      signal?.addEventListener('abort', onAbort)
      this.subscribe(id, {
        onEvent: event => {
          if (event.type === 'answer') this.#questions.receive(id, event)
          else if (event.type === 'notice') notifyOnce(event.text)
        },
        onInterrupt: () => withdraw(new JobCancelledError('the waiting was stopped by Ctrl-C.')),
        onFailure: error => this.#questions.giveUp(id, error)
      })
      return await this.#questions.ask(id, () => this.post({ ...asking, id }))
    } finally {
      signal?.removeEventListener('abort', onAbort)
      this.unsubscribe(id)
      letGo()
    }
  }
}
