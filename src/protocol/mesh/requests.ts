import type { GenericSchema } from 'valibot'
import { decodeCbor, encodeCbor } from '../cbor.js'
import { errorFrom, errorToPlain } from '../errors.js'
import { MAX_HEADER_DEPTH } from '../limits.js'
import { validate } from '../messages/fields.js'
import { type Answer, type Ask, type Op, type ReplyMessage, type RequestMessage, REQUESTS } from '../messages/queue.js'
import type { Mesh } from './mesh.js'
import { REQUEST_AT_ASKER, REQUEST_AT_NODE } from './protocols.js'

const SILENCE_MS = 5000
const SIGN_OF_LIFE_MS = 1500

/** The node did not answer, or is not the one to ask just now. Asking again, or elsewhere, may work. */
export class Unanswered extends Error {
  override name = 'Unanswered'
}

export type Handlers = {
  [Name in Op]: (ask: Ask<Name>, from: { peerId: string; signal: AbortSignal }) => Answer<Name> | Promise<Answer<Name>>
}

function read<T>(schema: GenericSchema, payload: Uint8Array): T {
  return validate(schema, decodeCbor(payload, MAX_HEADER_DEPTH)) as T
}

/** `signal` is aborted when the asker has gone. */
export function answerRequests(mesh: Mesh, handlers: Handlers): Promise<void> {
  return mesh.handle<RequestMessage, ReplyMessage>(REQUEST_AT_NODE, channel => {
    const gone = new AbortController()
    const alive = setInterval(() => channel.send({ type: 'wait' }, true), SIGN_OF_LIFE_MS)
    const answer = async ({ op, payload }: RequestMessage): Promise<ReplyMessage> => {
      try {
        const answered = await (handlers[op] as (...args: unknown[]) => unknown)(read(REQUESTS[op].ask, payload), {
          peerId: channel.peerId,
          signal: gone.signal
        })
        return { type: 'answer', payload: encodeCbor(answered) }
      } catch (error) {
        const { name, message } = error instanceof Unanswered ? error : errorToPlain(error)
        return { type: 'error', name, message }
      }
    }
    channel.listen({ onMessage: message => void answer(message).then(reply => channel.send(reply)) })
    void channel.finished.then(() => {
      clearInterval(alive)
      gone.abort()
    })
  })
}

/** Rejects with the node's own error, or with `Unanswered`. */
export async function request<Name extends Op>(
  mesh: Mesh,
  peerId: string,
  op: Name,
  ask: Ask<Name>,
  signal?: AbortSignal
): Promise<Answer<Name>> {
  signal?.throwIfAborted()
  const channel = mesh.open<ReplyMessage, RequestMessage>(peerId, REQUEST_AT_ASKER)
  const outcome = Promise.withResolvers<Uint8Array>()
  const giveUp = (): void => outcome.reject(new Unanswered('the node does not answer'))
  // If it is this process that stood still, what came meanwhile is read first.
  const silence = setTimeout(
    () => setImmediate(() => performance.now() - heardAtMs >= SILENCE_MS - 1 && giveUp()),
    SILENCE_MS
  )
  let heardAtMs = performance.now()
  const onBytes = (): void => {
    heardAtMs = performance.now()
    silence.refresh()
  }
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
    return read(REQUESTS[op].answer, await outcome.promise)
  } finally {
    clearTimeout(silence)
    signal?.removeEventListener('abort', giveUp)
    channel.abort()
  }
}

/** The answers of those that gave one, by peer id. */
export async function requestAll<Name extends Op>(
  mesh: Mesh,
  peerIds: string[],
  op: Name,
  ask: Ask<Name>,
  signal?: AbortSignal
): Promise<Map<string, Answer<Name>>> {
  const answers = new Map<string, Answer<Name>>()
  await Promise.allSettled(
    peerIds.map(async peerId => answers.set(peerId, await request(mesh, peerId, op, ask, signal)))
  )
  return answers
}
