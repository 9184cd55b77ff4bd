import * as v from 'valibot'
import { MAX_ADVERT_SHARDS, MAX_MEMBERS } from '../limits.js'
import { address, amount, count, hash, jobId, label, list, message, peerId, positive, request } from './fields.js'
import { OpenShard } from './shards.js'

/** Why a node takes no work, or `working` if it does. */
export const NodeAvailability = v.picklist(['working', 'paused', 'off-hours', 'in-use', 'leaving'])
export type NodeAvailability = v.InferOutput<typeof NodeAvailability>

/** A network card by which a machine can be woken. */
const Card = v.object({ ip: v.pipe(v.string(), v.ipv4()), mac: v.pipe(v.string(), v.mac48()) })

export const Gpu = v.object({
  /** As `nvidia-smi` numbers them. */
  index: count,
  model: label,
  /** In 10^9 bytes, by which every card has at least the size that it is sold as. Some drivers do not say. */
  memoryGb: v.optional(amount),
  usedGb: v.optional(amount),
  /** `taken` is by a worker, and `busy` with some other program. */
  state: v.fallback(v.picklist(['free', 'taken', 'busy']), 'busy')
})
export type Gpu = v.InferOutput<typeof Gpu>

export const pythonVersion = v.pipe(v.string(), v.regex(/^3\.\d\d?$/))

/** What a node says about itself. Every release keeps these fields, so that it can be listed by any other. */
export const Presence = v.object({
  peerId,
  name: label,
  /** Differs from one process to the next. Of two nodes with one identity or one name, the lower keeps it. */
  seniority: v.optional(label),
  version: label,
  protocol: count,
  addresses: list(address, 16),
  /** Given if it carries no connections for others. */
  refusesToRelay: v.optional(v.literal(true)),
  platform: label,
  arch: label,
  nodeVersion: label,
  runtimes: list(label, 16),
  /** Why `docker` is not among them. */
  dockerProblem: v.optional(label),
  gpus: v.optional(list(Gpu, 64), () => []),
  pythons: v.optional(list(pythonVersion, 100), () => []),
  /** Given if it runs the Python of any client on this platform. */
  borrowsPython: v.optional(label),
  state: v.fallback(NodeAvailability, 'paused'),
  cards: list(Card, 16),
  hasGrowCommand: v.boolean(),
  /** Given if its volumes are a folder that all machines mount: the id that is written in that folder. */
  mountedFolder: v.optional(label),
  cpus: amount,
  ramGb: amount,
  freeCpus: amount,
  freeRamGb: amount,
  /** Given while other programs leave its workers short of CPU: how many CPUs those programs use. */
  crowdedBy: v.optional(amount),
  /** Figures for people to look at; no decision rests on them. */
  counters: v.pipe(v.record(label, amount), v.maxEntries(32))
})
export type Presence = v.InferOutput<typeof Presence>

/** A node that has been in the mesh. Of two accounts of it, the one with the higher `serial` stands. */
export const Member = v.object({ peerId, name: label, serial: count, isGoneForGood: v.boolean() })
export type Member = v.InferOutput<typeof Member>

const members = list(Member, MAX_MEMBERS)
/** To a node, which takes in the asker's `news` and answers with all that it knows. */
export const MEMBER_REQUESTS = { members: request({ news: members }, members) }

export const GpuNeed = v.object({ count: positive, model: v.optional(label), memoryGb: v.optional(amount) })
export type GpuNeed = v.InferOutput<typeof GpuNeed>

/** What one slot reserves. Whole numbers, so that sums are exact. */
export const Needs = v.object({
  milliCpus: positive,
  ramMb: count,
  gpu: v.optional(GpuNeed),
  container: v.optional(v.boolean()),
  /** The function is in this version of Python. */
  python: v.optional(pythonVersion),
  /** The platform on which the client's own interpreter can be borrowed. */
  lendsPython: v.optional(label)
})
export type Needs = v.InferOutput<typeof Needs>

export const Advert = v.object({
  jobId,
  owner: peerId,
  protocol: count,
  /** Given when a node owns the job, and may lose it to another. The highest term is the current owner's. */
  term: v.optional(positive),
  /** Gossip may reorder adverts; the highest serial is the current one. */
  serial: count,
  state: v.picklist(['running', 'waiting', 'ended']),
  needs: Needs,
  codeHash: hash,
  /** How many more slots the owner has shards for. */
  open: count,
  /** The lowest of those shards, in order. */
  shards: v.optional(list(OpenShard, MAX_ADVERT_SHARDS)),
  /** How many more a pool would like to keep warm. No other job gives way for these. */
  spare: v.optional(count),
  /** The job has `grow`, and has wanted more slots for a while. */
  grow: v.boolean(),
  done: count,
  total: v.optional(count)
})
export type Advert = v.InferOutput<typeof Advert>

export const LinkMessage = v.variant('type', [
  message('hello', {
    self: v.optional(Presence),
    members: list(Presence, MAX_MEMBERS),
    adverts: list(Advert, 1024),
    knows: v.optional(list(v.string(), MAX_MEMBERS), () => []),
    protocols: v.optional(list(label, 64), () => [])
  }),
  message('presence', { self: Presence }),
  message('member', { member: Presence }),
  message('advert', { advert: Advert }),
  message('roll-call', {}),
  message('here', {}),
  message('twin', { senior: Presence }),
  message('ping', {})
])
export type LinkMessage = v.InferOutput<typeof LinkMessage>
