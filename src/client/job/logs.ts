import type { JobEvent } from '../network/messages.js'
import type { LogLine } from '../options.js'
import { print } from '../terminal.js'

/** Gives a log to `onLog` line by line, or prints it. `onRead` lets the next one come. */
export function deliverLog(
  { log: { index, stream, payload }, node }: Extract<JobEvent, { type: 'log' }>,
  onLog: ((line: LogLine) => void) | undefined,
  onRead: () => void
): void {
  if (!onLog) return print(process[stream], payload, onRead)
  const text = Buffer.from(payload.buffer, payload.byteOffset, payload.length).toString()
  for (const line of text.replace(/\r?\n$/, '').split(/\r?\n/)) onLog({ index, node, stream, text: line })
  onRead()
}
