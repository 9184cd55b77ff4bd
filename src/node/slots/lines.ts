import { StringDecoder } from 'node:string_decoder'
import { MAX_LOG_LINE_CHARS } from '../../protocol/limits.js'
import type { Log } from '../../protocol/messages/lease.js'

interface Text {
  stream: Log['stream']
  index: number | undefined
  text: string
}

interface Unfinished extends Text {
  source: string
  decoder: StringDecoder
}

/** Gathers one worker's output into whole lines, so that lines of different calls never mix. */
export class Lines {
  /** By source and input: the line that is not finished yet. */
  readonly #partial = new Map<string, Unfinished>()
  #batch: Text | undefined

  constructor(
    private readonly concurrent: boolean,
    private readonly emit: (log: Log) => void
  ) {}

  /** What is `raw` came by the real descriptor, which is read in no fixed order with the worker's messages. */
  push(stream: Log['stream'], index: number | undefined, bytes: Uint8Array, raw: boolean): void {
    const source = `${stream} ${raw}`
    const key = `${source} ${index}`
    if (!this.concurrent) this.#endLines(other => other.source === source && other.index !== index)
    const partial = this.#partial.get(key) ?? { stream, source, index, text: '', decoder: new StringDecoder() }
    const text = partial.decoder.write(bytes)
    const whole = text.lastIndexOf('\n') + 1
    if (whole > 0) this.#add(partial, partial.text + text.slice(0, whole))
    partial.text = whole > 0 ? text.slice(whole) : partial.text + text
    if (bytes.at(-1) === 10) this.#partial.delete(key)
    else this.#partial.set(key, partial)
    if (partial.text.length < MAX_LOG_LINE_CHARS) return
    // With no line break added, so that the pieces of a long line join up again where they are printed.
    this.#add(partial, partial.text)
    partial.text = ''
  }

  /** Sends all that belongs before a report on these inputs, including a last line with no newline. */
  flush(start = 0, end = Infinity): void {
    this.#endLines(({ index }) => index === undefined || (index >= start && index < end))
    this.#send()
  }

  #endLines(test: (partial: Unfinished) => boolean): void {
    for (const [key, partial] of this.#partial) {
      if (!test(partial)) continue
      if (partial.text) this.#add(partial, `${partial.text}\n`)
      this.#partial.delete(key)
    }
  }

  /** Lines that were read together travel together. */
  #add({ stream, index }: Text, text: string): void {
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
