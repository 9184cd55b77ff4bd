import { StringDecoder } from 'node:string_decoder'
import { MAX_LOG_LINE_CHARS } from '../../protocol/limits.js'
import type { Log } from '../../protocol/messages/lease.js'

type StreamName = Log['stream']

/** Gathers one worker's output into whole lines, so that lines of different calls never mix. */
export class Lines {
  readonly #partial = {
    stdout: { decoder: new StringDecoder(), text: '', index: undefined as number | undefined },
    stderr: { decoder: new StringDecoder(), text: '', index: undefined as number | undefined }
  }
  #batch: { stream: StreamName; index: number | undefined; text: string } | undefined

  constructor(private readonly emit: (log: Log) => void) {}

  push(stream: StreamName, index: number | undefined, bytes: Uint8Array): void {
    const partial = this.#partial[stream]
    if (partial.index !== index) this.#endLine(stream)
    partial.index = index
    const text = partial.decoder.write(bytes)
    const whole = text.lastIndexOf('\n') + 1
    if (whole > 0) this.#add(stream, index, partial.text + text.slice(0, whole))
    partial.text = whole > 0 ? text.slice(whole) : partial.text + text
    if (partial.text.length < MAX_LOG_LINE_CHARS) return
    // With no line break added, so that the pieces of a long line join up again where they are printed.
    this.#add(stream, index, partial.text)
    partial.text = ''
  }

  /** Sends all that belongs before a report on the inputs below `end`, including a last line with no newline. */
  flush(end = Infinity): void {
    for (const stream of ['stdout', 'stderr'] as const)
      if ((this.#partial[stream].index ?? -1) < end) this.#endLine(stream)
    this.#send()
  }

  #endLine(stream: StreamName): void {
    const partial = this.#partial[stream]
    if (partial.text) this.#add(stream, partial.index, `${partial.text}\n`)
    partial.text = ''
  }

  /** Lines that were read together travel together. */
  #add(stream: StreamName, index: number | undefined, text: string): void {
    if (
      this.#batch &&
      (this.#batch.stream !== stream || this.#batch.index !== index || this.#batch.text.length >= MAX_LOG_LINE_CHARS)
    )
      this.#send()
    if (!this.#batch) queueMicrotask(() => this.#send())
    this.#batch ??= { stream, index, text: '' }
    this.#batch.text += text
  }

  #send(): void {
    const batch = this.#batch
    this.#batch = undefined
    if (batch) this.emit({ type: 'log', index: batch.index, stream: batch.stream, payload: Buffer.from(batch.text) })
  }
}
