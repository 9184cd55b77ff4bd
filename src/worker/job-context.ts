import type { DoneSetup, Rebuilt } from '../client/capture/host.js'
import type { ModuleSource, PathStep } from '../protocol/code/code.js'
import type { Load } from '../protocol/messages/worker.js'
import type { CallTracker } from './call.js'

/** What the library needs of the job whose function uses it. */
export interface JobContext {
  readonly terms: Load
  readonly calls: CallTracker
  readonly volumes: { commit(): Promise<unknown> | undefined } | undefined
  /** How the function's code came here, from which a nested function is captured again. */
  readonly refs: {
    readonly preload: ModuleSource[]
    readonly rebuilt: WeakMap<object, () => Rebuilt>
    readonly setup: DoneSetup | undefined
    exports(): [value: object, ref: { source: ModuleSource; path: PathStep[] }][]
  }
}
