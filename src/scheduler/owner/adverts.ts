import { TIMING } from '../../protocol/limits.js'
import type { Advert } from '../../protocol/messages/membership.js'
import { offerShards } from './claims.js'
import { slotsWanted } from './demand.js'
import type { OwnerState } from './state.js'

const MIN_ADVERT_GAP_MS = 25
const FIRST_ADVERTS = 2

/** Whether the advert should be repeated, for nodes that have joined since or missed it. */
function isRepeatDue({ advert, plan, slotCount }: OwnerState, nowMs: number): boolean {
  const isQueue = plan.term !== undefined
  // A map or pool says nothing until it first wants a slot.
  if (advert.serial === 0 && !isQueue) return false
  const isUnderWay = slotCount > 0 && !plan.grow && advert.serial > FIRST_ADVERTS
  const wantsNoSlot = advert.open + advert.spare === 0
  const isSettled = !isQueue && (isUnderWay || wantsNoSlot)
  return nowMs - advert.atMs >= (isSettled ? TIMING.settledAdvertEveryMs : TIMING.advertEveryMs)
}

function stateOf(job: OwnerState): Advert['state'] {
  if (job.ended) return 'ended'
  return job.slotCount > 0 ? 'running' : 'waiting'
}

function publish(job: OwnerState, open: number, spare: number, nowMs: number): void {
  const { advert, plan } = job
  advert.serial++
  advert.atMs = nowMs
  advert.owed = open === 0
  advert.open = open
  advert.spare = spare
  advert.shortSinceMs = open > 0 ? Math.min(advert.shortSinceMs, nowMs) : Infinity
  const shards = offerShards(job, open)
  job.effects.push({
    type: 'advertise',
    advert: {
      jobId: plan.jobId,
      owner: plan.owner,
      protocol: plan.protocol,
      term: plan.term,
      serial: advert.serial,
      state: stateOf(job),
      needs: plan.needs,
      codeHash: plan.spec.code.hash,
      open,
      shards,
      spare,
      grow: plan.grow && nowMs - advert.shortSinceMs >= TIMING.growAfterMs,
      done: job.done + job.failed,
      total: job.total ?? plan.expectedTotal
    }
  })
}

/**
 * Repeats the advert for late joiners, and sends it at once when there is work that a node believes there is not.
 * The opposite news waits for a tick: it only keeps nodes from making room in vain.
 */
export function advertise(job: OwnerState, nowMs: number, isTick: boolean): void {
  if (job.ended) return publish(job, 0, 0, nowMs)
  const { advert } = job
  const isDue = isRepeatDue(job, nowMs)
  const mayOweNews = advert.owed && nowMs - advert.atMs >= MIN_ADVERT_GAP_MS
  if (!isDue && !isTick && !mayOweNews) return
  const wanted = slotsWanted(job, nowMs)
  // The shards of an overdue lease are on offer too, or a node that came after they were handed out would never ask.
  const open = Math.max(wanted.open, job.overdueShards)
  const hasRunOut = isTick && advert.open > 0
  const hasNews = open > 0 ? advert.owed : hasRunOut || wanted.spare > advert.spare
  if (isDue || hasNews) publish(job, open, wanted.spare, nowMs)
}
