import type { Readable } from 'node:stream'

/** Takes exactly this many bytes from a paused stream, and leaves the rest in it. */
export function readBytes(stream: Readable, count: number, signal: AbortSignal): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const stopWaiting = (): void => {
      stream.off('readable', tryToRead).off('close', onEnd).off('end', onEnd)
      signal.removeEventListener('abort', onAbort)
    }
    const fail = (error: Error): void => {
      stopWaiting()
      reject(error)
    }
    const onEnd = (): void => fail(stream.errored ?? new Error('the peer hung up during the handshake'))
    const onAbort = (): void => fail(signal.reason as Error)
    const tryToRead = (): void => {
      const bytes = stream.read(count) as Buffer | null
      if (!bytes) return
      if (bytes.length < count) return onEnd()
      stopWaiting()
      resolve(bytes)
    }
    if (signal.aborted) return onAbort()
    if (stream.destroyed) return onEnd()
    stream.on('readable', tryToRead).on('close', onEnd).on('end', onEnd)
    signal.addEventListener('abort', onAbort)
  })
}
