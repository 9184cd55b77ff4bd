import type { JobRequest } from '../../protocol/messages/orders.js'
import type { Refs } from '../../protocol/values/kinds.js'
import type { CheckpointPlan } from '../checkpoint/checkpoint.js'
import type { Reader } from '../detached/own-code.js'

/** What a pool's workers run. */
export interface Code {
  request: JobRequest
  /** Undefined for Python, whose values are opaque here. */
  refs: Refs | undefined
}

/** How a pool's code is called. */
export type Manner = [method: string | undefined, spread: boolean]

export interface Checkpointing<Made extends Code> {
  /** For the code that a map began with, or a wider one. */
  planFor(chosen: Made): CheckpointPlan | undefined
}

/** Where a pool gets its code from. Another `Code` than the last means other workers. */
export interface CodeSource<Made extends Code = Code> {
  /** Of the function or class, for people. */
  readonly name: string
  /** Code that has what these inputs need. */
  forCalls(inputs: unknown, isDetached?: boolean): Made | Promise<Made>
  /** For workers that start before any call. */
  ahead(): Made | Promise<Made>
  /** As its variables are now, for a deployment. */
  afresh(): Made | Promise<Made>
  /** Call it right after `forCalls`. */
  checkpointing?(path: string, code: Made, manner: Manner): Promise<Checkpointing<Made>>
  /** Returns how the results of that job are read. */
  noteSpawn?(jobId: string, code: Made): (jobId: string) => Reader
}
