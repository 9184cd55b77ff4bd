import { connect } from 'node:net'
import { debugFor } from '../../base/debug.js'
import { splitAddress } from '../../protocol/addresses.js'
import { codeOf } from '../../protocol/errors.js'
import type { Knock } from '../../protocol/messages/watch.js'

const debug = debugFor('node')

const ANSWER_MS = 2500

/** Whether a TCP connection from this machine gets through. */
export function knock(address: string): Promise<Knock> {
  return new Promise(resolve => {
    const socket = connect({ ...splitAddress(address), timeout: ANSWER_MS })
    const settle = (outcome: Knock['outcome']): void => {
      socket.destroy()
      resolve({ address, outcome })
    }
    socket.on('connect', () => settle('open')).on('timeout', () => settle('no-answer'))
    socket.on('error', error => {
      if (codeOf(error) === 'ECONNREFUSED') return settle('refused')
      debug('cannot knock at %s: %s', address, error)
      settle('no-answer')
    })
  })
}
