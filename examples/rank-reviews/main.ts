// Finds the most helpful reviews in large JSON Lines files: a map over byte ranges, then a reduce.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { currentCall, remoteParallelMap, shared } from 'burla-node'
import { oneLine, positive, quit, readArguments, secondsSince } from '../command-line.ts'
import { bytesOf, type Dump, dumps, eachLine, isUrl, type Range, sizeOf, split } from './ranges.ts'
import { addLine, emptyRanking, merge, type Ranking } from './ranking.ts'

const { flags, names } = readArguments(
  'Usage: rank-reviews URL|FILE... [--top 10] [--field helpful_vote] [--range-mb 64] [--check] [--json]',
  {
    top: { type: 'string', default: '10' },
    field: { type: 'string', default: 'helpful_vote' },
    'range-mb': { type: 'string', default: '64' },
    check: { type: 'boolean' },
    json: { type: 'boolean' }
  }
)
const goal = { field: flags.field, count: Math.ceil(positive('top', flags.top)) }
const rangeBytes = Math.ceil(positive('range-mb', flags['range-mb']) * 1e6)
const folder = `rankings/${randomUUID()}`

/** A file of this machine goes into the volume, where every node can get it. */
async function describe(name: string): Promise<Dump> {
  const isLocal = !isUrl(name) && existsSync(name)
  const source = isLocal ? resolve(name).split(/[/\\]/).filter(Boolean).join('/') : name
  if (isLocal) await dumps.put(name, source)
  return { source, bytes: await sizeOf(source) }
}

async function rankRange(range: Range): Promise<void> {
  const ranking = emptyRanking()
  await eachLine(range, (line, offset) => {
    if (offset === 0 && /^(1f8b|fffe|feff)/.test(line.toString('hex', 0, 2)))
      throw new Error(`${range.source} is compressed or in UTF-16, and cannot be split. Save it as plain UTF-8.`)
    addLine(ranking, line, { source: range.source, offset }, goal)
  })
  writeFileSync(shared.path(folder, `${currentCall().index}.json`), JSON.stringify(ranking))
}

function reduce(): Ranking {
  const names = existsSync(shared.path(folder)) ? readdirSync(shared.path(folder)) : []
  return merge(
    names.map(name => JSON.parse(readFileSync(shared.path(folder, name), 'utf8')) as Ranking),
    goal.count
  )
}

/** The same with no ranges and no mesh: one pass over each file. */
async function rankSerially(dump: Dump): Promise<Ranking> {
  const ranking = emptyRanking()
  let [rest, offset] = [Buffer.alloc(0), 0]
  for await (const chunk of bytesOf(dump, 0, dump.bytes)) {
    rest = Buffer.concat([rest, chunk])
    for (let end; (end = rest.indexOf('\n')) >= 0; rest = rest.subarray(end + 1), offset += end + 1)
      addLine(ranking, rest.subarray(0, end), { source: dump.source, offset }, goal)
  }
  addLine(ranking, rest, { source: dump.source, offset }, goal)
  return ranking
}

const files = await Promise.all([...new Set(names)].map(describe))
const ranges = files.flatMap(file => split(file, rangeBytes))
let startMs = performance.now()
let ranking: Ranking
try {
  await remoteParallelMap(rankRange, ranges, { retries: 2 })
  ranking = (await remoteParallelMap(reduce, [0]))[0]!
} finally {
  await shared.remove(folder)
}
console.error(
  `Ranked ${ranking.reviews.toLocaleString('en-US')} reviews in ${ranges.length} ranges, in ${secondsSince(startMs)} s.`
)
if (ranking.unreadable > 0)
  console.error(`${ranking.unreadable} lines are no JSON object in UTF-8 with a number as "${goal.field}".`)
if (ranking.unreadable > 0 && ranking.reviews === 0) quit('Is it JSON Lines? --field names the number to rank by.')

if (flags.check) {
  startMs = performance.now()
  const serial: Ranking[] = []
  for (const file of files) serial.push(await rankSerially(file))
  assert.deepEqual(ranking, merge(serial, goal.count))
  console.error(`A serial run agrees, and took ${secondsSince(startMs)} s.`)
}
if (flags.json) console.log(JSON.stringify(ranking))
else for (const { votes, title } of ranking.top) console.log(String(votes).padStart(8), oneLine(title))
