// A map of a Python function, whose inputs and results are pickles to us.
import { ProtocolError } from '../../protocol/errors.js'
import type { BridgeOrderOf } from '../../protocol/messages/bridge.js'
import { type JobRequest, transferable } from '../../protocol/messages/orders.js'
import type { CheckpointPlan } from '../checkpoint/checkpoint.js'
import { StoredJobs } from '../detached/access.js'
import { parcelOfMap } from '../detached/submit.js'
import { RunningJob } from '../job/running-job.js'
import { strayTermsOf } from '../job/strays.js'
import { checkMapOptions } from '../options/checks.js'
import type { JobOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import { scalingFrom } from '../pools/pool.js'
import { describeProgress } from '../terminal.js'
import type { Conversation } from './conversation.js'
import { optionsOf, requestOf } from './request.js'

type MapOrder = BridgeOrderOf<'map'>
export type ResultRanges = AsyncGenerator<{ start: number; values: unknown[] }, void, undefined>

export async function* rangesOf(job: RunningJob): ResultRanges {
  try {
    for (let range = await job.next(); range; range = await job.next()) yield range
  } finally {
    job.close()
  }
}

function checkpointOf(
  { identity }: MapOrder,
  { terms, target }: JobRequest,
  path?: string
): CheckpointPlan | undefined {
  if (path === undefined || !identity) return undefined
  // It would write among the daemon's own files.
  if (target.home === '') throw new ProtocolError('a checkpoint, which only a script keeps')
  const { env, timeZone, locale } = terms.spec
  const all = ['python', identity.fingerprint, env.toSorted(), timeZone, locale]
  return { path, identity: JSON.stringify(all), byIndex: identity.byIndex }
}

function attached(
  link: OwnerLink,
  request: JobRequest,
  order: MapOrder,
  options: JobOptions,
  talk: Conversation
): ResultRanges {
  const { isStream, total } = order
  const startedAtMs = performance.now()
  const onProgress: JobOptions['onProgress'] = progress =>
    talk.send({ type: 'status', text: describeProgress(progress, performance.now() - startedAtMs) })
  const job = new RunningJob(link, {
    open: (id, caller) => link.start(id, { ...request, caller }),
    request,
    refs: undefined,
    inputs: talk.inputs(),
    expectedTotal: total,
    options: {
      ...options,
      ordered: false,
      spinner: false,
      signal: talk.signal,
      onProgress: options.spinner ? onProgress : undefined
    },
    isStream,
    checkpoint: checkpointOf(order, request, options.checkpoint),
    output: talk.output
  })
  return rangesOf(job)
}

async function* detached(link: OwnerLink, request: JobRequest, options: JobOptions, talk: Conversation): ResultRanges {
  const { signal } = talk
  const jobs = new StoredJobs(link.askerFor(options.apiKey), undefined, {
    ...strayTermsOf(request),
    root: request.project?.root
  })
  const { chunks, shape } = await parcelOfMap(talk.inputs(), false)
  const terms = { ...request.terms, spec: { ...request.terms.spec, pool: 'function' as const, detached: true } }
  const queue = await jobs.ask('define', { request: { ...request, terms, code: transferable(request.code) } }, signal)
  const submission = { ...shape, origin: 'spawn' as const, scaling: scalingFrom({ scaledownWindowMs: 0 }) }
  const job = await jobs.ask('submit', { queue, submission, chunks })
  talk.send({ type: 'spawned', job })
  yield* jobs.watch(job, { returnExceptions: options.returnExceptions, signal }, log => talk.print(log))
}

export async function runMap(link: OwnerLink, order: MapOrder, talk: Conversation): Promise<void> {
  const options = checkMapOptions(optionsOf(order), order.isStream)
  const request = requestOf(link, order, options, order.isDetached)
  const reload = (): unknown => order.isDetached && link.reloadAfter(request)
  await link.commitBefore(request.terms.spec.volumes, request.target)
  const ranges = order.isDetached
    ? detached(link, request, options, talk)
    : attached(link, request, order, options, talk)
  for await (const { start, values } of ranges) {
    if (order.isStream) await reload()
    await talk.sendResults(start, values)
  }
  await reload()
}
