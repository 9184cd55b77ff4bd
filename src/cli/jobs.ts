import { once } from 'node:events'
import { inspect } from 'node:util'
import type { Command } from 'commander'
import { debugFor } from '../base/debug.js'
import { publicStatus } from '../client/detached/access.js'
import type { JobStatus } from '../client/options/types.js'
import { notifyOnce } from '../client/terminal.js'
import { BurlaError } from '../protocol/errors.js'
import { toJson } from '../protocol/values/json.js'
import { oneLine } from './colour.js'
import { openStoredJobs } from './connect.js'
import * as flags from './flags.js'
import { example, nearestCommand, usageError } from './help.js'
import { table, when } from './table.js'

const debug = debugFor('cli')

const PICKLE_START = Buffer.from([0x80, 5])
const PICKLE_END = 0x2e

interface Flags {
  json?: boolean
}

const progressOf = ({ done, failed, total }: JobStatus): string =>
  `${done} of ${total}${failed > 0 ? `, ${failed} failed` : ''}`

function inWords(job: JobStatus): string {
  const fields = {
    id: job.id,
    name: job.name,
    state: job.state + (job.waiting ? `, waiting ${job.waiting}` : ''),
    done: progressOf(job),
    running: job.running > 0 ? `${job.running}` : '',
    error: oneLine(job.error ?? ''),
    origin: job.origin,
    created: when(job.createdAt),
    ended: when(job.endedAt),
    owner: `${job.owner} (epoch ${job.epoch})`,
    'kept on': job.keepers.join(', ')
  }
  return table(Object.entries(fields).filter(([, value]) => value))
}

async function list({ json, limit }: Flags & { limit: number }): Promise<void> {
  const statuses = await (await openStoredJobs()).ask('list', { limit: Math.floor(limit) })
  const jobs = statuses.map(publicStatus)
  const rows = jobs.map(job => [job.id, job.name, job.state, progressOf(job), when(job.createdAt)])
  console.log(
    json
      ? JSON.stringify(jobs)
      : jobs.length > 0
        ? table([['JOB', 'NAME', 'STATE', 'DONE', 'CREATED'], ...rows])
        : 'There are no detached jobs.'
  )
  if (json) return
  for (const { id, obstacle, waiting } of statuses) if (obstacle) console.log(`${id} is waiting ${waiting}`)
}

async function show(id: string, { json }: Flags): Promise<void> {
  const job = await (await openStoredJobs()).status(id)
  console.log(json ? JSON.stringify(job) : inWords(job))
}

async function logs(id: string, { json, follow = false }: Flags & { follow?: boolean }): Promise<void> {
  for await (const line of (await openStoredJobs()).logs(id, follow)) {
    const stream = json ? process.stdout : process[line.stream]
    const takesMore = stream.write(`${json ? JSON.stringify(line) : line.text}\n`)
    if (takesMore) continue
    // A reader that has gone, as with `| head`, ends the command.
    if (stream.destroyed) return
    const isDrained = await once(stream, 'drain').catch(debug.swallow('cannot print the output of job %s', id))
    if (!isDrained) return
  }
}

/** A Python result is a pickle, which may have its value as JSON too. */
function readable(value: unknown): unknown {
  if (!Buffer.isBuffer(value)) return value
  const { json } = value as { json?: string }
  if (json !== undefined) return JSON.parse(json)
  const isPickle = value.subarray(0, 2).equals(PICKLE_START) && value.at(-1) === PICKLE_END
  if (isPickle) notifyOnce('this has the pickles of Python values. In Python, Job.from_id(ID).get() reads them.')
  return value
}

async function get(
  id: string,
  { json, timeout, returnExceptions, files }: Flags & { timeout?: number; returnExceptions?: boolean; files?: string }
): Promise<void> {
  const stored = await (
    await openStoredJobs()
  )
    .get(id, { timeoutMs: timeout && timeout * 1000, returnExceptions, files })
    .catch((error: Error & { inputIndex?: number }) => {
      throw error instanceof BurlaError
        ? error
        : new BurlaError(`input ${error.inputIndex} failed: ${error.stack ?? error.message}`)
    })
  const result = Array.isArray(stored) ? stored.map(readable) : readable(stored)
  const whole = { depth: Infinity, maxArrayLength: Infinity, maxStringLength: Infinity }
  console.log(json ? toJson(result) : typeof result === 'string' ? result : inspect(result, whole))
}

async function cancel(id: string, { json }: Flags): Promise<void> {
  const jobs = await openStoredJobs()
  await jobs.cancel(id)
  const job = await jobs.status(id)
  console.log(
    json
      ? JSON.stringify(job)
      : job.state === 'cancelled'
        ? `Cancelled, with ${progressOf(job)} done.`
        : `It had already ended: ${job.state}.`
  )
}

export function addJobs(program: Command): void {
  const jobs = program
    .command('jobs')
    .description('list, read and cancel detached jobs')
    .addHelpText('after', example('jobs list'))
  const ofJob = (name: string, description: string, json = 'print JSON'): Command =>
    jobs
      .command(name)
      .description(description)
      .argument('<id>', 'from `spawn`, or `burla-node jobs list`')
      .option('--json', json)
      .addHelpText('after', example(`jobs ${name} 5f2c9a01d7e34b68a0c41e97b3d2`))
  jobs
    .command('list', { isDefault: true })
    .description('show the jobs that have not ended, and then the newest')
    .option('--limit <count>', 'how many to show', flags.numberFrom(1, 'jobs'), 50)
    .option('--json', 'print one JSON array')
    .addHelpText('after', example('jobs list --limit 10'))
    .allowExcessArguments()
    .action((given: Flags & { limit: number }, { args: [typed] }: Command) => {
      if (typed !== undefined) throw usageError(`unknown command 'jobs ${typed}'.${nearestCommand(jobs, typed)}`)
      return list(given)
    })
  ofJob('show', 'show how far a job is, and where it is kept').action(show)
  ofJob('logs', 'print what a job has printed', 'print JSON lines, with the input and node of each')
    .option('-f, --follow', 'go on until the job ends')
    .action(logs)
  ofJob('get', 'wait for a job, and print its result')
    .option('--timeout <seconds>', 'give up after this long; the job goes on', flags.numberFrom(0, 'seconds'))
    .option('--return-exceptions', 'print errors among the results, instead of failing')
    .option('--files <dir>', 'put the files that its calls have written in this folder')
    .action(get)
  ofJob('cancel', 'stop a job').action(cancel)
}
