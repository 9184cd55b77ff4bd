// Summarises documents from the web. `start` returns at once, and `collect` can be run later, from another machine.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { decodeText, oneLine, positive, quit, readArguments, secondsSince } from '../command-line.ts'
import { loadModel } from './model/load.ts'
import { collect, files, start, transform } from './pipeline.ts'

const USAGE = `Usage: summarise start URLS.txt --model FILE.gguf [--rate 4] [--wait] [--check]
       summarise collect JOB [--check]`
const { flags, names } = readArguments(USAGE, {
  model: { type: 'string' },
  rate: { type: 'string', default: '4' },
  wait: { type: 'boolean' },
  check: { type: 'boolean' }
})
const [command, argument] = names

function readUrls(file: string): string[] {
  const lines = decodeText(readFileSync(file))
    .split(/\r\n?|\n/)
    .map(line => line.trim())
  const bad = lines.findIndex(line => line !== '' && !/^https?:\/\/\S+$/i.test(line))
  if (bad >= 0) quit(`Line ${bad + 1} of ${file} is no URL: ${oneLine(lines[bad]!)}`)
  return [...new Set(lines.filter(Boolean))]
}

async function report(id: string): Promise<void> {
  const { summaries, failures, seconds } = await collect(id)
  for (const { url, summary } of summaries) console.log(`${oneLine(url, 300)}\n  ${oneLine(summary, 500)}`)
  for (const { url, reason } of failures)
    console.error(`${oneLine(url, 300)} could not be downloaded: ${oneLine(reason)}`)
  if (failures.length > 0) process.exitCode = 1
  if (summaries.length === 0) return
  const tokens = summaries.reduce((sum, summary) => sum + summary.tokens, 0)
  const busy = summaries.reduce((sum, summary) => sum + summary.seconds, 0)
  console.log(
    `\n${tokens} tokens in ${seconds.toFixed(1)} s: ${(tokens / seconds).toFixed(1)} tokens/s in all, ${(tokens / busy).toFixed(1)} for a worker.`
  )
  if (!flags.check) return

  const startMs = performance.now()
  const summarise = await loadModel(await files.fetch('model.gguf'))
  for (const { url, summary } of summaries)
    assert.equal(summary, (await summarise((await transform(url)).text)).summary)
  console.error(`A serial run gives the same summaries, and took ${secondsSince(startMs)} s.`)
}

if (command === 'collect' && argument) await report(argument)
else if (command === 'start' && argument && flags.model) {
  const [urls, rate] = [readUrls(argument), positive('rate', flags.rate)]
  await files.put(flags.model, 'model.gguf')
  const id = await start(urls, rate, loadModel)
  console.error(`Started. To get the summaries: npm run example -- summarise collect ${id}`)
  if (flags.wait ?? flags.check) await report(id)
  else console.log(id)
} else quit(USAGE, 2)
