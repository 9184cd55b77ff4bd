// The methods of Python's `Job`.
import { MAX_SHARD_BYTES, MAX_SHARD_INPUTS } from '../../protocol/limits.js'
import type { BridgeOrderOf } from '../../protocol/messages/bridge.js'
import { isRedraw } from '../../protocol/redraws.js'
import type { StoredJobs } from '../detached/access.js'
import { checkGetOptions } from '../options/checks.js'
import type { Conversation } from './conversation.js'

type JobOrder = BridgeOrderOf<'job'>

/** Shows what the job prints while its caller waits. Returns the options for the rest of that wait. */
async function showOutput(
  jobs: StoredJobs,
  { job, options }: JobOrder,
  shown: number,
  talk: Conversation
): Promise<object> {
  const untilMs = performance.now() + (checkGetOptions(options).timeoutMs ?? Infinity)
  let skipped = 0
  for await (const log of jobs.printed(job, untilMs)) {
    if (skipped >= shown) await talk.print(log)
    else if (!isRedraw(log.payload)) skipped++
  }
  return { ...options, timeoutMs: Math.max(0, untilMs - performance.now()) }
}

export async function answerAboutJob(jobs: StoredJobs, order: JobOrder, talk: Conversation): Promise<unknown> {
  const { method, job, logsShown } = order
  if (method === 'status' || method === 'cancel') return jobs[method](job)
  if (method === 'logs') {
    const lines = []
    for await (const line of jobs.logs(job, false)) lines.push(line)
    return lines
  }
  const options = logsShown === undefined ? order.options : await showOutput(jobs, order, logsShown, talk)
  const result = await jobs.get(job, options, order.options.timeoutMs as number | undefined)
  const isSingle = await jobs.isSingle(job)
  const values = isSingle ? [result] : (result as unknown[])
  for (let start = 0, end = 0; start < values.length; start = end) {
    for (let bytes = 0; end < values.length && end - start < MAX_SHARD_INPUTS && bytes < MAX_SHARD_BYTES; end++)
      bytes += (values[end] as { length?: number } | undefined)?.length ?? 0
    await talk.sendResults(start, values.slice(start, end))
  }
  return { isSingle }
}
