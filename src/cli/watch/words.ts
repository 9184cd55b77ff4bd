// Shared by the page and the terminal.
import { formatDuration, formatNumber } from '../../base/format.js'
import type { JobView } from './view.js'

export const relayInWords = (relay?: string): string => (relay ? `relayed through ${relay}` : '')

export const progressOf = ({ done, failed, total }: JobView): string =>
  `${formatNumber(done + failed)}${total === undefined ? '' : ` of ${formatNumber(total)}`}`

export const rateOf = ({ rate }: JobView): string => (rate > 0 ? `${formatNumber(rate)}/s` : '')

export function timeOf({ done, failed, total, rate, state, startedAt, endedAt }: JobView, now: number): string {
  if (endedAt !== undefined) return `took ${formatDuration(Math.max(0, endedAt - startedAt) / 1000)}`
  const left = (total ?? 0) - done - failed
  return state === 'running' && left > 0 && rate > 0
    ? `${formatDuration(left / rate)} left`
    : `for ${formatDuration(Math.max(0, now - startedAt) / 1000)}`
}

export function sharesInWords({ shares }: JobView, most = Infinity): string {
  const all = shares.reduce((sum, [, count]) => sum + count, 0)
  const shown = shares.length > most ? shares.toSorted(([, a], [, b]) => b - a).slice(0, most) : shares
  const words = shown.map(([node, count]) => `${node} ${Math.round((100 * count) / Math.max(1, all))}%`)
  return [...words, ...(shares.length > most ? [`${shares.length - most} more`] : [])].join(', ')
}

/** What a person would want to be told about it, if anything. */
export function noteOf({ state, waiting, needs, error }: JobView): string {
  if (state === 'lost') return 'Its owner is out of reach: the script was killed, or its machine is asleep or cut off.'
  return waiting ? `Waiting ${waiting}.${needs ? ` A worker needs ${needs}.` : ''}` : (error ?? '')
}
