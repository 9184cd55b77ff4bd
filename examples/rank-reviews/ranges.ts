// Reading one byte range of a large file of lines, over HTTP or from a volume.
import { createReadStream } from 'node:fs'
import { volume } from 'burla-node'

/** Lazy, so that a node gets only the files that its calls read. */
export const dumps = volume('reviews', { lazy: true })

export interface Dump {
  /** A URL, or a name in the volume. */
  source: string
  bytes: number
}

export interface Range extends Dump {
  start: number
  end: number
}

const NEWLINE = 10
/** How far a read goes past the range, for the line that it ends in. */
const OVERLAP_BYTES = 64 * 1024

export const isUrl = (source: string): boolean => /^https?:\/\//.test(source)

async function fetchRange(
  url: string,
  start: number,
  end: number
): Promise<{ body: AsyncIterable<Uint8Array>; bytes: number }> {
  const response = await fetch(url, { headers: { range: `bytes=${start}-${end - 1}` } })
  const [, from, bytes] = /^bytes (\d+|\*)\S*\/(\d+)$/.exec(response.headers.get('content-range') ?? '') ?? []
  if ((response.status === 206 && Number(from) === start) || bytes === '0')
    return { body: response.body!, bytes: Number(bytes) }
  await response.body?.cancel()
  throw new Error(response.ok ? `${url} does not serve byte ranges.` : `${url} answers with status ${response.status}.`)
}

export async function sizeOf(source: string): Promise<number> {
  if (isUrl(source)) return (await fetchRange(source, 0, 1)).bytes
  const file = (await dumps.list(source)).find(({ name }) => name === source)
  if (!file) throw new Error(`${source} is no URL, no file of this machine, and not in the volume ${dumps.name}.`)
  return file.bytes
}

export async function* bytesOf({ source, bytes }: Dump, start: number, end: number): AsyncGenerator<Uint8Array> {
  if (start >= end) return
  if (!isUrl(source))
    return yield* createReadStream(await dumps.fetch(source), { start, end: end - 1, highWaterMark: 2 ** 20 })
  const answer = await fetchRange(source, start, end)
  if (answer.bytes !== bytes) throw new Error(`${source} has changed while it was being read.`)
  yield* answer.body
}

export function split(dump: Dump, rangeBytes: number): Range[] {
  return Array.from({ length: Math.ceil(dump.bytes / rangeBytes) }, (_, at) => ({
    ...dump,
    start: at * rangeBytes,
    end: Math.min(dump.bytes, (at + 1) * rangeBytes)
  }))
}

/**
 * A line belongs to the range that has its first byte, so every line is in exactly one. Lines are cut as bytes, which
 * cannot split a character: in UTF-8, byte 10 is always a line break.
 */
export async function eachLine(range: Range, onLine: (line: Buffer, offset: number) => void): Promise<void> {
  // The byte before the range tells whether a line starts at its first.
  let position = Math.max(0, range.start - 1)
  let lineStart = range.start === 0 ? 0 : undefined
  let pieces: Buffer[] = []
  while (position < range.bytes) {
    const from = position
    for await (const bytes of bytesOf(range, from, Math.min(range.bytes, Math.max(from, range.end) + OVERLAP_BYTES))) {
      const chunk = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
      let at = 0
      for (let end; (end = chunk.indexOf(NEWLINE, at)) >= 0; at = end + 1) {
        const last = chunk.subarray(at, end)
        if (lineStart !== undefined) onLine(pieces.length > 0 ? Buffer.concat([...pieces, last]) : last, lineStart)
        ;[lineStart, pieces] = [position + end + 1, []]
        if (lineStart >= range.end) return
      }
      position += chunk.length
      if (lineStart !== undefined) pieces.push(chunk.subarray(at))
      else if (position >= range.end) return
    }
    if (position === from) throw new Error(`${range.source} ends before its stated size.`)
  }
  if (lineStart !== undefined) onLine(Buffer.concat(pieces), lineStart)
}
