import { debugFor } from '../../base/debug.js'
import { openSocket } from '../../mesh/wire/sockets.js'
import { codeOf } from '../../protocol/errors.js'
import type { Knock } from '../../protocol/messages/watch.js'

const debug = debugFor('node')

const ANSWER_MS = 2500

/** Whether a TCP connection from this machine gets through. */
export async function knock(address: string): Promise<Knock> {
  try {
    const socket = await openSocket(address, AbortSignal.timeout(ANSWER_MS))
    socket.destroy()
    return { address, outcome: 'open' }
  } catch (error) {
    debug('cannot knock at %s: %s', address, error)
    return { address, outcome: codeOf(error) === 'ECONNREFUSED' ? 'refused' : 'no-answer' }
  }
}
