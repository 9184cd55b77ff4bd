import { TIMING } from '../../protocol/limits.js'
import { offerShards } from './claims.js'
import { slotsWanted } from './demand.js'
import type { OwnerState } from './state.js'

const MIN_ADVERT_GAP_MS = 25
const FIRST_ADVERTS = 2

/**
 * Repeats the advert for late joiners, and sends it at once when there is work that a node believes there is not.
 * The opposite news waits for a tick: it only keeps nodes from making room in vain.
 */
export function advertise(job: OwnerState, nowMs: number, isTick: boolean): void {
  const { advert, plan } = job
  const sinceMs = nowMs - advert.atMs
  const isUnderWay = job.slotCount > 0 && !plan.grow && advert.serial > FIRST_ADVERTS
  const isSettled = plan.term === undefined && (isUnderWay || advert.open + advert.spare === 0)
  const everyMs = isSettled ? TIMING.settledAdvertEveryMs : TIMING.advertEveryMs
  const due = job.ended || (sinceMs >= everyMs && (advert.serial > 0 || plan.term !== undefined))
  if (!due && !isTick && !(advert.owed && sinceMs >= MIN_ADVERT_GAP_MS)) return
  const wanted = job.ended ? { open: 0, spare: 0 } : slotsWanted(job, nowMs)
  // The shards of an overdue lease are on offer too, or a node that came after they were handed out would never ask.
  const open = job.ended ? 0 : Math.max(wanted.open, job.overdueShards)
  const { spare } = wanted
  const hasNews = open > 0 ? advert.owed : (isTick && advert.open > 0) || spare > advert.spare
  if (!due && !hasNews) return
  Object.assign(advert, {
    serial: advert.serial + 1,
    atMs: nowMs,
    owed: open === 0,
    open,
    spare,
    shortSinceMs: open > 0 ? Math.min(advert.shortSinceMs, nowMs) : Infinity
  })
  job.effects.push({
    type: 'advertise',
    advert: {
      jobId: plan.jobId,
      owner: plan.owner,
      protocol: plan.protocol,
      term: plan.term,
      serial: advert.serial,
      state: job.ended ? 'ended' : job.slotCount > 0 ? 'running' : 'waiting',
      needs: plan.needs,
      codeHash: plan.spec.code.hash,
      open,
      shards: offerShards(job, open),
      spare,
      grow: plan.grow && nowMs - advert.shortSinceMs >= TIMING.growAfterMs,
      done: job.done + job.failed,
      total: job.total ?? plan.expectedTotal
    }
  })
}
