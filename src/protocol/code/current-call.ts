import { ConfigurationError } from '../errors.js'

export interface CurrentCall {
  jobId: string
  /** The position of this call's input, from 0. */
  index: number
  /** 1 on the first try. It rises with each retry after a throw, time-out or crash, but not after a lost machine. */
  attempt: number
  /** The name of the node that runs the call. */
  node: string
  /** Aborted when the job is cancelled or the call times out. The worker is killed half a second later. */
  signal: AbortSignal
}

/** A global, so that every copy of this module in a worker sees the same call. */
export const CURRENT_CALL = Symbol.for('burla-node.currentCall')

/** Inside a mapped function, describes the call under way. Anywhere else it throws. */
export function currentCall(): CurrentCall {
  const call = (Reflect.get(globalThis, CURRENT_CALL) as (() => CurrentCall | undefined) | undefined)?.()
  if (!call) throw new ConfigurationError('currentCall() only works inside a function that burla-node is running.')
  return call
}
