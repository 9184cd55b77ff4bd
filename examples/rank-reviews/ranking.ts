// The most helpful reviews of some lines. Rankings of parts merge into the ranking of the whole.
import { isUtf8 } from 'node:buffer'

export interface Review {
  votes: number
  title: string
  source: string
  /** Of its line. Of two with the same votes, the earlier wins. */
  offset: number
}

export interface Ranking {
  top: Review[]
  reviews: number
  /** Lines that are not blank, and no JSON object in UTF-8 with a number in the field. */
  unreadable: number
}

export const emptyRanking = (): Ranking => ({ top: [], reviews: 0, unreadable: 0 })

const byRank = (a: Review, b: Review): number =>
  b.votes - a.votes || (a.source === b.source ? a.offset - b.offset : a.source < b.source ? -1 : 1)

function parse(text: string): Record<string, unknown> | undefined {
  try {
    return (JSON.parse(text) as Record<string, unknown> | null) ?? undefined
  } catch {
    return undefined
  }
}

export function addLine(
  ranking: Ranking,
  line: Buffer,
  { source, offset }: { source: string; offset: number },
  { field, count }: { field: string; count: number }
): void {
  // `trim` also takes a BOM and a carriage return.
  const text = line.toString().trim()
  if (text === '') return
  const record = isUtf8(line) ? parse(text) : undefined
  const votes = record?.[field]
  if (typeof votes !== 'number') return void ranking.unreadable++
  ranking.reviews++
  if (ranking.top.length === count && votes <= ranking.top.at(-1)!.votes) return
  ranking.top = [...ranking.top, { votes, title: String(record!.title ?? ''), source, offset }]
    .sort(byRank)
    .slice(0, count)
}

export function merge(rankings: Ranking[], count: number): Ranking {
  return {
    top: rankings
      .flatMap(ranking => ranking.top)
      .sort(byRank)
      .slice(0, count),
    reviews: rankings.reduce((sum, ranking) => sum + ranking.reviews, 0),
    unreadable: rankings.reduce((sum, ranking) => sum + ranking.unreadable, 0)
  }
}
