import { setMaxListeners } from 'node:events'
import type { GenericSchema, InferOutput } from 'valibot'
import { debugFor } from '../base/debug.js'
import { present } from '../base/invariant.js'
import { decodeCbor, encodeCbor } from '../protocol/cbor.js'
import { errorFrom, errorToPlain, ProtocolError } from '../protocol/errors.js'
import { MAX_HEADER_DEPTH, MAX_PAYLOAD_BYTES } from '../protocol/limits.js'
import { BUILD_REQUESTS } from '../protocol/messages/blob.js'
import { ENVIRONMENT_REQUESTS } from '../protocol/messages/environment.js'
import { validate } from '../protocol/messages/fields.js'
import { MEMBER_REQUESTS } from '../protocol/messages/membership.js'
import { PROJECT_REQUESTS } from '../protocol/messages/project.js'
import { REQUESTS } from '../protocol/messages/queue.js'
import { ReplyMessage, RequestMessage } from '../protocol/messages/request.js'
import { COMMIT_REQUESTS, VOLUME_REQUESTS } from '../protocol/messages/volume.js'
import { OWNER_REQUESTS, WATCH_REQUESTS } from '../protocol/messages/watch.js'
import type { Protocol } from './channel.js'
import type { Mesh } from './mesh.js'

const debug = debugFor('mesh')

const SILENCE_MS = 5000
const SIGN_OF_LIFE_MS = 1500

/** The node did not answer, or is not the one to ask just now. Asking again, or elsewhere, may work. */
export class Unanswered extends Error {
  override name = 'Unanswered'
}

type Requests = Record<string, { ask: GenericSchema; answer: GenericSchema }>
export type AskOf<Table extends Requests, Name extends keyof Table> = InferOutput<Table[Name]['ask']>
export type AnswerOf<Table extends Requests, Name extends keyof Table> = InferOutput<Table[Name]['answer']>

export type Handlers<Table extends Requests> = {
  [Name in keyof Table]: (
    ask: AskOf<Table, Name>,
    from: { peerId: string; signal: AbortSignal }
  ) => AnswerOf<Table, Name> | Promise<AnswerOf<Table, Name>>
}

function read<T>(schema: GenericSchema, payload: Uint8Array): T {
  return validate(schema, decodeCbor(payload, MAX_HEADER_DEPTH)) as T
}

/** A protocol whose every stream is one question and its answer. */
class Service<Table extends Requests> {
  readonly #atAnswerer: Protocol<RequestMessage>
  readonly #atAsker: Protocol<ReplyMessage>

  constructor(
    id: string,
    private readonly requests: Table
  ) {
    this.#atAnswerer = { id, incoming: RequestMessage, maxPayloadBytes: MAX_PAYLOAD_BYTES, maxMessagesPerSecond: 10 }
    this.#atAsker = { ...this.#atAnswerer, incoming: ReplyMessage }
  }

  /** `signal` is aborted when the asker has gone. */
  answer(mesh: Mesh, handlers: Handlers<Table>): Promise<void> {
    return mesh.handle<RequestMessage, ReplyMessage>(this.#atAnswerer, channel => {
      const gone = new AbortController()
      const alive = setInterval(() => channel.send({ type: 'wait' }, true), SIGN_OF_LIFE_MS)
      const answer = async ({ op, payload }: RequestMessage): Promise<ReplyMessage> => {
        try {
          if (!Object.hasOwn(this.requests, op)) throw new ProtocolError('unknown question')
          const handler = handlers[op] as (...args: unknown[]) => unknown
          const ask = read(this.#schemasOf(op).ask, payload)
          const answered = await handler(ask, { peerId: channel.peerId, signal: gone.signal })
          return { type: 'answer', payload: encodeCbor(answered) }
        } catch (error) {
          if (error instanceof Unanswered) return { type: 'error', name: error.name, message: error.message }
          const { name, message, isTransient } = errorToPlain(error)
          return { type: 'error', name, message, isTransient }
        }
      }
      channel.listen({ onMessage: message => void answer(message).then(reply => channel.send(reply)) })
      void channel.finished.then(() => {
        clearInterval(alive)
        gone.abort()
      })
    })
  }

  /** Rejects with the peer's own error, or with `Unanswered`. */
  async request<Name extends keyof Table & string>(
    mesh: Mesh,
    peerId: string,
    op: Name,
    ask: AskOf<Table, Name>,
    signal?: AbortSignal
  ): Promise<AnswerOf<Table, Name>> {
    signal?.throwIfAborted()
    const channel = mesh.open<ReplyMessage, RequestMessage>(peerId, this.#atAsker)
    const outcome = Promise.withResolvers<Uint8Array>()
    const giveUp = (): void => outcome.reject(new Unanswered('the node does not answer'))
    let heardAtMs = performance.now()
    const giveUpIfSilent = (): void => {
      if (performance.now() - heardAtMs >= SILENCE_MS - 1) giveUp()
    }
    // If it is this process that stood still, what came meanwhile is read first.
    const silence = setTimeout(() => setImmediate(giveUpIfSilent), SILENCE_MS)
    const onBytes = (): void => {
      heardAtMs = performance.now()
      silence.refresh()
    }
    // One signal serves the questions to all nodes, and Node would warn of a leak from the eleventh on.
    if (signal) setMaxListeners(0, signal)
    signal?.addEventListener('abort', giveUp)
    channel.send({ type: 'ask', op, payload: encodeCbor(ask) })
    channel.listen({
      onMessage: reply => {
        onBytes()
        if (reply.type === 'answer') outcome.resolve(reply.payload)
        else if (reply.type === 'error')
          outcome.reject(reply.name === 'Unanswered' ? new Unanswered(reply.message) : errorFrom(reply))
      },
      onBytes,
      onClose: giveUp
    })
    try {
      return read(this.#schemasOf(op).answer, await outcome.promise)
    } finally {
      clearTimeout(silence)
      signal?.removeEventListener('abort', giveUp)
      channel.abort()
    }
  }

  /** The answers of those that gave one, by peer id. */
  async requestAll<Name extends keyof Table & string>(
    mesh: Mesh,
    peerIds: string[],
    op: Name,
    ask: AskOf<Table, Name>,
    signal?: AbortSignal
  ): Promise<Map<string, AnswerOf<Table, Name>>> {
    const answers = new Map<string, AnswerOf<Table, Name>>()
    const askOne = async (peerId: string): Promise<void> => {
      try {
        answers.set(peerId, await this.request(mesh, peerId, op, ask, signal))
      } catch (error) {
        debug('no answer to %s from %s: %s', op, peerId, error)
      }
    }
    await Promise.all(peerIds.map(askOne))
    return answers
  }

  #schemasOf(op: string): Requests[string] {
    return present(this.requests[op], 'a known question has schemas')
  }
}

export const QUEUES = new Service('/burla/queue/1', REQUESTS)
export const VOLUMES = new Service('/burla/volume/1', VOLUME_REQUESTS)
export const COMMITS = new Service('/burla/commit/1', COMMIT_REQUESTS)
export const PROJECTS = new Service('/burla/project/1', PROJECT_REQUESTS)
export const ENVIRONMENTS = new Service('/burla/environment/1', ENVIRONMENT_REQUESTS)
export const BUILDS = new Service('/burla/build/1', BUILD_REQUESTS)
export const MEMBERS = new Service('/burla/members/1', MEMBER_REQUESTS)
export const WATCH = new Service('/burla/watch/1', WATCH_REQUESTS)
export const OWNERS = new Service('/burla/owner/1', OWNER_REQUESTS)
