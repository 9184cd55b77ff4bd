// The stages that turn a stream's bytes into calls of a handler. Each stage pulls from the one before it, so a pause in
// any of them stops the reading, which pushes back on the sender.
import { setTimeout as sleep } from 'node:timers/promises'
import type { GenericSchema } from 'valibot'
import { FrameReader } from '../../protocol/frames.js'
import { validate } from '../../protocol/messages/fields.js'

/** What one read of the stream gave. Stages pass these on, since a promise for each message would cost more than it. */
export interface Batch<T> {
  /** Empty if the bytes completed no message. */
  messages: T[]
  /** Whether a stage may pause after this batch. It may not before an error, which would have to wait. */
  mayPause: boolean
}

export type Stage<From, To> = (source: AsyncIterable<From>) => AsyncGenerator<To>

export interface Receiver<Incoming> {
  onMessage(message: Incoming): void
  /** Bytes arrived that did not complete a message. */
  onBytes?(): void
  /** Awaited between reads, so that a slow reader slows the sender. */
  ready?(): Promise<void> | undefined
}

export interface Clock {
  nowMs(): number
  sleep(ms: number): Promise<unknown>
}

const REAL_TIME: Clock = { nowMs: () => performance.now(), sleep }

/** The messages before a bad frame are passed on, and then its error is thrown. */
export function decodeFrames(maxPayloadBytes: number): Stage<Uint8Array | Iterable<Uint8Array>, Batch<unknown>> {
  return async function* (reads) {
    let messages: unknown[] = []
    const reader = new FrameReader(maxPayloadBytes, message => messages.push(message))
    for await (const read of reads) {
      try {
        // What libp2p read along with the protocol's name comes as bare chunks.
        for (const chunk of read instanceof Uint8Array ? [read] : read) reader.push(chunk)
      } catch (error) {
        if (messages.length > 0) yield { messages, mayPause: false }
        throw error
      }
      yield { messages, mayPause: true }
      messages = []
    }
  }
}

/** Drops nothing. After too many messages, it puts off the next read until their rate is down to the limit. */
export function limitRate<T>(maxPerSecond: number, clock = REAL_TIME): Stage<Batch<T>, Batch<T>> {
  return async function* (batches) {
    let countedSinceMs = clock.nowMs()
    let count = 0
    for await (const batch of batches) {
      const nowMs = clock.nowMs()
      if (nowMs - countedSinceMs >= 1000) {
        countedSinceMs = nowMs
        count = 0
      }
      count += batch.messages.length
      yield batch
      if (count <= maxPerSecond || !batch.mayPause) continue
      const pauseMs = countedSinceMs + (1000 * count) / maxPerSecond - clock.nowMs()
      if (pauseMs > 0) await clock.sleep(pauseMs)
    }
  }
}

/**
 * The messages before an invalid one are passed on, and then its error is thrown. Once nobody listens, messages are
 * dropped unchecked, so that they cannot cut off the last words of a channel that is closing.
 */
export function validateMessages<T>(
  schema: GenericSchema<unknown, T>,
  isListening: () => boolean
): Stage<Batch<unknown>, Batch<T>> {
  return async function* (batches) {
    for await (const batch of batches) {
      if (!isListening()) continue
      const messages: T[] = []
      try {
        for (const message of batch.messages) messages.push(validate(schema, message))
      } catch (error) {
        if (messages.length > 0) yield { messages, mayPause: false }
        if (isListening()) throw error
        continue
      }
      yield { messages, mayPause: batch.mayPause }
    }
  }
}

/** The receiver is looked up for each message, since handling one may hand the stream to another receiver, or close it. */
export function deliverTo<T>(
  receiver: () => Receiver<T> | undefined
): (batches: AsyncIterable<Batch<T>>) => Promise<void> {
  return async batches => {
    for await (const { messages, mayPause } of batches) {
      for (const message of messages) receiver()?.onMessage(message)
      if (messages.length === 0) receiver()?.onBytes?.()
      const busy = mayPause ? receiver()?.ready?.() : undefined
      if (busy) await busy
    }
  }
}
