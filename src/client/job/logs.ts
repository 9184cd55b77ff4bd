import type { Log } from '../../protocol/messages/lease.js'
import type { LogLine } from '../options/types.js'
import { print } from '../terminal.js'
import type { StrayNotices } from './strays.js'

export function linesOf({ index, stream, payload }: Omit<Log, 'type'>, node: string): LogLine[] {
  const text = Buffer.from(payload.buffer, payload.byteOffset, payload.length).toString()
  return text
    .replace(/\r?\n$/, '')
    .split(/\r?\n/)
    .map(line => ({ index, node, stream, text: line }))
}

/** Gives a log to `onLog` line by line, or prints it. `onRead` lets the next one come. */
export function deliverLog(
  { log: { index, stream, isStrays, payload }, node }: { log: Omit<Log, 'type'>; node: string },
  onLog: ((line: LogLine) => void) | undefined,
  onRead: () => void,
  strays: StrayNotices
): void {
  if (isStrays) {
    strays.take(payload)
    return onRead()
  }
  if (!onLog) return print(process[stream], payload, onRead)
  for (const line of linesOf({ index, stream, payload }, node)) onLog(line)
  onRead()
}
