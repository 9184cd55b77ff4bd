// npm run bench -- [NAME...] [--rounds 5] [--ours] [--chart FILE]: each figure beside its baselines from the same run.
import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { besidePeers, isPeer } from './beside-peers.js'
import { chartOf } from './chart.js'
import { features } from './features.js'
import { median, number } from './figures.js'
import { meshSize } from './mesh-size.js'
import { Stage } from './stage.js'

const { values: flags, positionals: names } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '5' }, ours: { type: 'boolean' }, chart: { type: 'string' } }
})

if (availableParallelism() > 2 && process.platform === 'linux')
  process.exit(spawnSync('taskset', ['-c', '0,1', ...process.argv], { stdio: 'inherit' }).status ?? 1)

/** Resolves to each contender's figures, by name. Side figures, such as peak memory, give their worst. */
async function measure({ inTurn = {}, atOnce = {} }, rounds) {
  const figures = {}
  const chosen = contenders => Object.entries(contenders).filter(([name]) => !flags.ours || !isPeer(name))
  for (let round = 0; round < rounds; round++)
    for (const [name, run] of chosen(inTurn)) {
      const outcome = await run()
      const { figure = outcome, ...sides } = outcome
      ;(figures[name] ??= []).push(figure)
      for (const [side, value] of Object.entries(sides))
        figures[`${name}, ${side}`] = [Math.max(value, ...(figures[`${name}, ${side}`] ?? []))]
    }
  for (const [name, run] of chosen(atOnce))
    for (const [way, values] of Object.entries(await run())) figures[[name, way].filter(Boolean).join(', ')] = values
  return figures
}

function report({ goals = [] }, figures) {
  for (const [name, values] of Object.entries(figures)) {
    const range = values.length > 1 ? ` (${number(Math.min(...values))}–${number(Math.max(...values))})` : ''
    console.log(`  ${name}${values.length > 0 ? `: ${number(median(values))}${range}` : ''}`)
  }
  const medians = Object.fromEntries(Object.entries(figures).map(([name, values]) => [name, median(values)]))
  for (const [goal, read, isMet] of goals)
    if (Number.isFinite(read(medians)))
      console.log(`  goal, ${goal}: ${number(read(medians))}, ${isMet(read(medians)) ? 'met' : 'MISSED'}`)
}

const stage = new Stage(Number(flags.rounds))
try {
  await stage.start(names.length === 0 || names.includes('container'))
  const benchmarks = { ...besidePeers(stage), ...meshSize(stage), ...features(stage) }
  const unknown = names.find(name => !Object.hasOwn(benchmarks, name))
  if (unknown) throw new Error(`There is no benchmark ${unknown}. They are: ${Object.keys(benchmarks).join(', ')}.`)
  console.log(
    `Node ${process.version}, ${availableParallelism()} cores (${cpus()[0].model}). Medians of ${stage.rounds}, with their range.`
  )
  const results = {}
  for (const name of names.length > 0 ? names : Object.keys(benchmarks)) {
    const { title, lacks } = benchmarks[name]
    console.log(`\n${title} [${name}]${lacks ? `\n  skipped: this needs ${lacks}` : ''}`)
    if (lacks) continue
    try {
      results[name] = { title, figures: await measure(benchmarks[name], stage.rounds) }
      report(benchmarks[name], results[name].figures)
    } catch (error) {
      console.log(`  FAILED: ${error.message}`)
      process.exitCode = 1
    }
  }
  if (flags.chart) writeFileSync(flags.chart, chartOf(results))
} finally {
  await stage.stop()
}
