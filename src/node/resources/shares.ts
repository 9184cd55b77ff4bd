// How the daemons of one machine divide it. Each works out the same shares from the same wishes.
import * as v from 'valibot'
import { groupBy } from '../../base/collections.js'
import { amount, count, label, list, text } from '../../protocol/messages/fields.js'

const MAX_CORES = 4096
/** A smaller share would fit few calls, so a daemon keeps this much even where the machine has no more to give. */
const LEAST = { cpus: 1, ramGb: 1 }
/** Calls take whole CPUs by default, so half of one is of little use. */
const STEP = { cpus: 1, ramGb: 0.01 }

/** `limit` is what its cgroup and CPU affinity let it use. `machine` is the same with no cgroup. */
const Want = v.object({ stated: v.optional(amount), limit: amount, machine: amount })

/** What one daemon would offer if it were alone. */
export const Wish = v.object({
  seat: count,
  pid: count,
  home: text,
  /** Daemons in one cgroup have one limit between them. */
  cgroup: text,
  /** The CPUs that it may run on. Empty where that is not known. */
  cores: list(label, MAX_CORES),
  cpus: Want,
  ramGb: Want,
  /** By uuid. */
  gpus: list(label, 64),
  /** It offers these GPUs whatever others do. */
  keepsGpus: v.boolean()
})
export type Wish = v.InferOutput<typeof Wish>

export type Resource = 'cpus' | 'ramGb'

const sum = (amounts: number[]): number => amounts.reduce((total, one) => total + one, 0)
export const rounded = (value: number): number => Number(value.toFixed(2))

/** Those of `all` that draw on the same CPUs or memory as this one, itself included. */
export function rivalsOf(own: Wish, all: Wish[], resource: Resource): Wish[] {
  if (resource === 'ramGb' || own.cores.length === 0) return all
  return all.filter(other => other.cores.some(core => own.cores.includes(core)))
}

/** How much these daemons have between them. */
export function poolOf(rivals: Wish[], resource: Resource): number {
  const limits = [...groupBy(rivals, wish => wish.cgroup).values()].map(group =>
    Math.max(...group.map(wish => wish[resource].limit))
  )
  const cores = new Set(resource === 'cpus' ? rivals.flatMap(wish => wish.cores) : [])
  const whole = cores.size || Math.max(...rivals.map(wish => wish[resource].machine))
  return Math.min(sum(limits), whole)
}

/** Stated amounts stand. The other daemons divide the rest evenly, as far as their limits let them use it. */
export function shareOf(own: Wish, all: Wish[], resource: Resource): number {
  const { stated, limit } = own[resource]
  if (stated !== undefined) return stated
  const rivals = rivalsOf(own, all, resource)
  const takers = rivals
    .filter(wish => wish[resource].stated === undefined)
    .sort((a, b) => a[resource].limit - b[resource].limit || a.seat - b.seat)
  const step = STEP[resource]
  let left = poolOf(rivals, resource) - sum(rivals.map(wish => wish[resource].stated ?? 0))
  let share = 0
  for (const [at, taker] of takers.slice(0, takers.indexOf(own) + 1).entries()) {
    const even = Math.ceil(left / (takers.length - at) / step) * step
    share = Math.min(taker[resource].limit, left, even)
    left -= share
  }
  return rounded(Math.max(share, Math.min(LEAST[resource], limit)))
}

/** A GPU that a daemon keeps is that one's. The others are dealt out in turn. */
export function gpusOf(own: Wish, all: Wish[]): string[] {
  if (own.keepsGpus) return own.gpus
  const kept = all.flatMap(wish => (wish.keepsGpus ? wish.gpus : []))
  const hands = all.toSorted((a, b) => a.seat - b.seat).map(wish => ({ wish, dealt: [] as string[] }))
  const open = new Set(all.flatMap(wish => wish.gpus).filter(gpu => !kept.includes(gpu)))
  for (const gpu of [...open].sort()) {
    const [fewest] = hands.filter(({ wish }) => wish.gpus.includes(gpu)).sort((a, b) => a.dealt.length - b.dealt.length)
    fewest?.dealt.push(gpu)
  }
  return hands.find(({ wish }) => wish === own)?.dealt ?? []
}
