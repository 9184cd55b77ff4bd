// What can happen to the owner of a job, and what it can ask to have done.
import type { Failure, Fetching, LeaseRecord, Log, NodeMessage, OwnerMessage } from '../../protocol/messages/lease.js'
import type { Advert } from '../../protocol/messages/membership.js'
import type { Scaling } from '../../protocol/messages/queue.js'
import type { LeaseState, ShardState } from './holdings.js'
import type { Range } from './open-inputs.js'

export type OwnerEvent =
  /** `count` more inputs. Those at the offsets in `settled` need no call, and `failed` of those could not be encoded. */
  | { type: 'inputs'; count: number; settled: number[]; failed: number; ended: boolean; unread?: number }
  /** The caller of these inputs of a pool has gone. `unread` counts those that its other callers have yet to give. */
  | { type: 'withdraw'; ranges: Range[]; unread: number }
  | { type: 'scale'; scaling: Scaling }
  /** For a queue: inputs that are on disk, less those that the `records` of an earlier owner's leases list. */
  | { type: 'stored'; ranges: Range[]; mayWait: boolean; records?: LeaseRecord[] }
  /** For a queue: so many messages of each lease are on disk. */
  | { type: 'committed'; marks: [lease: LeaseState, received: number][] }
  | { type: 'message'; node: string; message: NodeMessage }
  /** Part of a long message arrived. */
  | { type: 'heard'; node: string }
  | { type: 'stream-closed'; node: string }
  /** The node's port refuses connections: its daemon has ended, and its workers with it. */
  | { type: 'node-gone'; node: string }
  | { type: 'record'; record: LeaseRecord }
  /** The nodes that suit the job and take work. Unless `isComplete`, others have yet to answer. */
  | { type: 'nodes'; willing: string[]; isComplete: boolean }
  /** While the reader of logs lags, acknowledgements are held back, which makes nodes pause their workers. */
  | { type: 'congested'; on: boolean }
  | { type: 'tick' }
  | { type: 'wake' }
  | { type: 'cancel' }

export type OwnerEffect =
  /** The stream ends after a `revoke`. */
  | { type: 'send'; node: string; message: OwnerMessage }
  | { type: 'advertise'; advert: Advert }
  | { type: 'read-record'; node: string }
  | { type: 'results'; nodeName: string; start: number; count: number; payload: Uint8Array }
  | { type: 'failed'; nodeName: string; failure: Failure; attempts: number }
  | { type: 'log'; nodeName: string; log: Log }
  | { type: 'declined'; node: string; nodeName: string; reason: string; thrown?: Uint8Array }
  /** The call of these inputs has run far longer than its peers. With `isCopied`, it is to start on another node too. */
  | {
      type: 'straggler'
      nodeName: string
      start: number
      count: number
      runMs: number
      usualMs: number
      isCopied: boolean
    }
  | { type: 'fetching'; node: string; nodeName: string; fetching: Fetching }
  /** These were withdrawn, and will get no result. */
  | { type: 'dropped'; start: number; count: number }
  /** For the record alone. `lost` counts the inputs that it gave up without a word, because its slot went away. */
  | { type: 'shard-ended'; shard: ShardState; lost: number }
  /** Asks for the `wake` event by then. */
  | { type: 'wake'; inMs: number }
  | { type: 'complete' }
