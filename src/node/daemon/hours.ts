import { ConfigurationError } from '../../protocol/errors.js'

const DAYS = ['sunday', 'monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday']
const DAY_MINUTES = 24 * 60
const WEEK_MINUTES = 7 * DAY_MINUTES
const PERIOD = /^(?:([a-z]{3,})(?: ?- ?([a-z]{3,}))?)? ?(?:(\d\d?)(?::([0-5]\d))? ?- ?(\d\d?)(?::([0-5]\d))?)?$/

/** In minutes from the start of Sunday, local time. */
export type Hours = { start: number; length: number }[]

function parsePeriod(text: string): Hours | undefined {
  const match = text ? PERIOD.exec(text) : null
  if (!match) return undefined
  const [, firstName, lastName = firstName, fromHour = '0', fromMinute = '0', toHour = '24', toMinute = '0'] = match
  const dayOf = (name: string): number => DAYS.findIndex(day => day.startsWith(name))
  const [first, last] = firstName === undefined ? [0, 6] : [dayOf(firstName), dayOf(lastName!)]
  const [from, to] = [Number(fromHour) * 60 + Number(fromMinute), Number(toHour) * 60 + Number(toMinute)]
  if (first < 0 || last < 0 || from >= DAY_MINUTES || to > DAY_MINUTES || from === to) return undefined
  const length = to > from ? to - from : to + DAY_MINUTES - from
  return Array.from({ length: ((last - first + 7) % 7) + 1 }, (_, day) => ({
    start: (first + day) * DAY_MINUTES + from,
    length
  }))
}

/** Periods such as `Mon-Fri 19:00-07:00, Sat-Sun`. One that passes midnight belongs to the day on which it starts. */
export function parseHours(typed: string): Hours {
  return typed.split(/[,;]/).flatMap(part => {
    const period = parsePeriod(part.toLowerCase().replace(/[–—]/g, '-').replace(/\s+/g, ' ').trim())
    if (period) return period
    throw new ConfigurationError(
      `--hours: ${JSON.stringify(part.trim())} is not a period. Write days, times or both, such as "19-7" or "Mon-Fri 19:00-07:00, Sat-Sun".`
    )
  })
}

export function isWithin(hours: Hours, date: Date): boolean {
  const now = date.getDay() * DAY_MINUTES + date.getHours() * 60 + date.getMinutes()
  return hours.some(({ start, length }) => (now - start + 2 * WEEK_MINUTES) % WEEK_MINUTES < length)
}
