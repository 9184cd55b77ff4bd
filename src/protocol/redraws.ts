// The `log` that says how a call's unfinished lines look now, while the call redraws them. A client that does not
// know it prints it, and a terminal then shows the last row.

const RETURN = 13
const LINE_FEED = 10

/** With no rows, the call has no bar any more. */
export const encodeRedraw = (rows: string[]): Buffer => Buffer.from(['', ...rows, ''].join('\r'))

export const isRedraw = (payload: Uint8Array): boolean =>
  payload[0] === RETURN && payload.at(-1) === RETURN && !payload.includes(LINE_FEED)

export const rowsOfRedraw = (payload: Uint8Array): string[] => Buffer.from(payload).toString().split('\r').slice(1, -1)
