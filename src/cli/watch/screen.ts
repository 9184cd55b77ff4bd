// `status --watch`.
import { setTimeout as sleep } from 'node:timers/promises'
import { counted } from '../../base/format.js'
import { type Colour, isScreen, oneLine, paint } from '../colour.js'
import { table, when } from '../table.js'
import type { JobView, MeshView, NodeView } from './view.js'
import type { Watcher } from './watcher.js'
import { noteOf, progressOf, rateOf, relayInWords, sharesInWords, timeOf } from './words.js'

const EVERY_MS = 1000
const BARS = '▁▂▃▄▅▆▇█'
const SHOWN_ENDED = 5
const [ENTER, LEAVE] = ['\x1b[?1049h\x1b[?25l\x1b[?7l', '\x1b[?7h\x1b[?25h\x1b[?1049l']
const COLOURS: Record<string, Colour> = {
  away: 'red',
  incompatible: 'red',
  failed: 'red',
  lost: 'red',
  waiting: 'yellow',
  paused: 'yellow',
  done: 'dim',
  cancelled: 'dim'
}

type Line = [text: string, colour?: Colour]

function rowOfNode({ name, state, cpus, freeCpus, usage, machineRamGb, relay }: NodeView): string[] {
  const last = state === 'away' ? undefined : usage.at(-1)
  const history = usage.slice(-12).map(one => BARS[Math.round((one.cpuPercent / 100) * (BARS.length - 1))])
  return [
    name,
    state,
    state === 'away' ? '' : `${freeCpus} of ${cpus}`,
    last ? `${history.join('').padStart(12)} ${last.cpuPercent}%` : '',
    last ? `${last.ramGb.toFixed(1)} of ${machineRamGb.toFixed(0)} GB` : '',
    last?.gpuPercent === undefined ? '' : `${Math.round(last.gpuPercent)}%`,
    relayInWords(relay)
  ]
}

function jobLines(jobs: JobView[], now: number): Line[] {
  if (jobs.length === 0) return [['No jobs yet.']]
  const rows = jobs.map(job => [
    job.name.slice(0, 24),
    job.state,
    progressOf(job),
    job.failed > 0 ? `${job.failed}` : '',
    rateOf(job),
    timeOf(job, now),
    sharesInWords(job, 3)
  ])
  const [head, ...body] = table([['JOB', 'STATE', 'DONE', 'FAILED', 'RATE', 'TIME', 'NODES'], ...rows]).split('\n')
  const linesOf = (job: JobView, at: number): Line[] => [
    [body[at]!, COLOURS[job.state]],
    ...(noteOf(job) ? [[`  ${oneLine(noteOf(job))}`, 'dim'] satisfies Line] : [])
  ]
  return [[head!, 'bold'], ...jobs.flatMap(linesOf)]
}

/** The nodes give way to the jobs, down to half of the height. */
function linesOf({ now, problem, nodes, jobs }: MeshView, height: number): Line[] {
  const live = jobs.filter(job => job.endedAt === undefined)
  const below = jobLines(jobs.slice(0, live.length + SHOWN_ENDED), now)
  const [head, ...body] = table([
    ['NODE', 'STATE', 'FREE CPUS', 'CPU', 'RAM', 'GPU', ''],
    ...nodes.map(rowOfNode)
  ]).split('\n')
  const above: Line[] = problem
    ? problem.split('\n').map(line => [line, 'red'])
    : [[head!, 'bold'], ...body.map((line, at): Line => [line, COLOURS[nodes[at]!.state]])]
  const fit = (lines: Line[], maxLines: number): Line[] =>
    lines.length > maxLines
      ? [...lines.slice(0, Math.max(0, maxLines - 1)), [`… ${lines.length - maxLines + 1} more lines`]]
      : lines
  const here = nodes.filter(node => node.state !== 'away').length
  const top = fit(above, Math.max(Math.floor(height / 2), height - 3 - below.length))
  const title = `${when(new Date(now))}  ${counted(here, 'node')}, ${counted(live.length, 'job')}`
  return [[title], [''], ...top, [''], ...fit(below, height - 3 - top.length)]
}

/** Runs until Ctrl-C, or until the reader of a pipe has gone. */
export async function watchInTerminal(watcher: Watcher, json: boolean): Promise<void> {
  const { stdout } = process
  const redraws = isScreen() && !json
  if (redraws) {
    stdout.write(ENTER)
    process.on('exit', () => stdout.write(LEAVE))
  }
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(0))
  for (;;) {
    const view = await watcher.view()
    const nodes = view.nodes.map(node => ({ ...node, usage: node.usage.slice(-1) }))
    const lines = linesOf(view, redraws ? stdout.rows || 24 : Infinity).map(([text, colour]) =>
      colour ? paint(colour, text) : text
    )
    const frame = redraws ? `\x1b[H\x1b[K${lines.join('\n\x1b[K')}\x1b[J` : `${lines.join('\n')}\n\n`
    if (await new Promise(resolve => stdout.write(json ? `${JSON.stringify({ ...view, nodes })}\n` : frame, resolve)))
      return
    await sleep(EVERY_MS)
  }
}
