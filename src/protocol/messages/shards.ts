// How adverts and claims name a job's inputs.
import * as v from 'valibot'
import { MAX_SHARD_INPUTS } from '../limits.js'
import { count, positive } from './fields.js'

export const shardSize = v.pipe(positive, v.maxValue(MAX_SHARD_INPUTS))

/** Names an open shard: `count` consecutive inputs from `start`. */
export const ShardRange = v.object({ start: count, count: shardSize })
export type ShardRange = v.InferOutput<typeof ShardRange>

/** `bytes` is the size of its inputs, or an estimate where they are on disk. */
export const OpenShard = v.object({ ...ShardRange.entries, bytes: count })
export type OpenShard = v.InferOutput<typeof OpenShard>
