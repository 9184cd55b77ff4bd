import { MessageChannel, type MessagePort } from 'node:worker_threads'

/** A smaller buffer is cheaper to leave to the garbage collector. */
const LEAST_BYTES = 64 * 1024

let closedPort: MessagePort | undefined

/**
 * Frees the memory behind these bytes now, and leaves every view of it empty. V8 collects its whole heap for every few
 * megabytes of buffers that wait to be freed, which costs more than moving them.
 * The caller must know that nothing else uses the buffer, and above all no write that is under way.
 */
export function freeBuffer({ buffer }: Uint8Array): void {
  if (buffer.byteLength < LEAST_BYTES) return
  if (!closedPort) {
    closedPort = new MessageChannel().port1
    closedPort.close()
  }
  // What is transferred to a closed port is dropped. Node 20 has no `ArrayBuffer.prototype.transfer`.
  closedPort.postMessage(undefined, [buffer as ArrayBuffer])
}
