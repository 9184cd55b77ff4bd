import { MIB } from '../../protocol/limits.js'
import type { Answer, Ask, Entry } from '../../protocol/messages/queue.js'
import type { QueueFiles } from './files.js'

const PAGE_BYTES = 4 * MIB
const PAGE_ENTRIES = 10_000

/** How long each of a job's journals is now, the earliest term first. */
export function extentOf(files: QueueFiles, job: string): [file: string, size: number][] {
  return files.journalsOf(job).map(file => [file, files.sizeOf(file)])
}

export function hasNews(extent: [string, number][], { cursor }: Ask<'read'>): boolean {
  const offsets = new Map(cursor)
  return extent.some(([file, size]) => size > (offsets.get(file) ?? 0))
}

function isWanted(entry: Entry, { outcomes, logs }: Ask<'read'>): boolean {
  if (entry.type === 'admitted') return false
  // Whoever takes the results is told of the files that went astray.
  return entry.type === 'log' && !entry.isStrays ? logs : outcomes
}

/** The wanted entries between the reader's cursor and `extent`, as many as make one answer. */
export function readPage(
  files: QueueFiles,
  extent: [string, number][],
  ask: Ask<'read'>
): Pick<Answer<'read'>, 'entries' | 'cursor' | 'more'> {
  const offsets = new Map(ask.cursor)
  if (!ask.outcomes && !ask.logs) return { entries: [], cursor: [...offsets], more: false }
  const entries: Entry[] = []
  let bytes = 0
  for (const [file, to] of extent) {
    for (const { entry, at, end } of files.records(file, { from: offsets.get(file), to })) {
      if (bytes >= PAGE_BYTES || entries.length >= PAGE_ENTRIES) return { entries, cursor: [...offsets], more: true }
      if (isWanted(entry, ask)) entries.push(entry)
      bytes += end - at
      offsets.set(file, end)
    }
  }
  return { entries, cursor: [...offsets], more: false }
}
