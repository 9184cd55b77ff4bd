import * as v from 'valibot'
import { MAX_MEMBERS } from '../limits.js'
import { address, amount, count, hash, jobId, label, list, message, peerId, positive } from './fields.js'

/** What a node says about itself. */
export const Presence = v.object({
  peerId,
  name: label,
  version: label,
  protocol: count,
  addresses: list(address, 16),
  platform: label,
  arch: label,
  nodeVersion: label,
  runtimes: list(label, 16),
  cpus: amount,
  ramGb: amount,
  freeCpus: amount,
  freeRamGb: amount,
  /** Figures for people to look at; no decision rests on them. */
  counters: v.pipe(v.record(label, amount), v.maxEntries(32))
})
export type Presence = v.InferOutput<typeof Presence>

/** What one call reserves. Whole numbers, so that sums are exact. */
export const Needs = v.object({ milliCpus: positive, ramMb: count })
export type Needs = v.InferOutput<typeof Needs>

export const Advert = v.object({
  jobId,
  owner: peerId,
  protocol: count,
  /** Gossip may reorder adverts; the highest serial is the current one. */
  serial: count,
  state: v.picklist(['running', 'waiting', 'ended']),
  needs: Needs,
  codeHash: hash,
  /** How many more slots the owner has shards for. */
  open: count,
  done: count,
  total: v.optional(count)
})
export type Advert = v.InferOutput<typeof Advert>

export const LinkMessage = v.variant('type', [
  message('hello', { self: v.optional(Presence), members: list(Presence, MAX_MEMBERS), adverts: list(Advert, 1024) }),
  message('member', { member: Presence }),
  message('advert', { advert: Advert }),
  message('ping', {})
])
export type LinkMessage = v.InferOutput<typeof LinkMessage>
