import * as v from 'valibot'
import { MAX_MEMBERS } from '../limits.js'
import { address, amount, count, hash, jobId, label, list, message, peerId, positive } from './fields.js'

/** Why a node takes no work, or `working` if it does. */
export const NodeAvailability = v.picklist(['working', 'paused', 'off-hours', 'in-use', 'leaving'])
export type NodeAvailability = v.InferOutput<typeof NodeAvailability>

/** A network card by which a machine can be woken. */
const Card = v.object({ ip: v.pipe(v.string(), v.ipv4()), mac: v.pipe(v.string(), v.mac48()) })

/** What a node says about itself. Every release keeps these fields, so that it can be listed by any other. */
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
  state: v.fallback(NodeAvailability, 'paused'),
  cards: list(Card, 16),
  hasGrowCommand: v.boolean(),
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
  /** The job has `grow`, and has wanted more slots for a while. */
  grow: v.boolean(),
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
