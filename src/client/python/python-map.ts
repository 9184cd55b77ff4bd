// A map of a Python function, whose inputs and results are pickles to us.
import { platformTag } from '../../protocol/code/platform.js'
import { withRecipe } from '../../protocol/code/recipes.js'
import type { BridgeOrder } from '../../protocol/messages/bridge.js'
import { type JobRequest, transferable } from '../../protocol/messages/orders.js'
import { StoredJobs } from '../detached/access.js'
import { parcelOfMap } from '../detached/submit.js'
import { RunningJob } from '../job/running-job.js'
import { strayTermsOf } from '../job/strays.js'
import { checkMapOptions } from '../options/checks.js'
import type { JobOptions } from '../options/types.js'
import type { OwnerLink } from '../owner-link.js'
import { scalingFrom } from '../pools/pool.js'
import { requestFor } from '../request.js'
import { describeProgress } from '../terminal.js'
import type { Conversation } from './conversation.js'

type MapOrder = Extract<BridgeOrder, { type: 'map' }>

function requestOf(link: OwnerLink, order: MapOrder, options: JobOptions): JobRequest {
  const target = link.connect(options.apiKey, order.isDetached)
  const request = requestFor(
    { code: order.code, volumes: order.named, packageDirs: [], strings: () => order.strings },
    options,
    target,
    order.name,
    // A worker's is none that the daemon may look at.
    { folder: target.home === '' ? undefined : order.folder, isPython: true }
  )
  const { terms } = request
  // An embedded node runs the script's own Python, which has the packages.
  const installation = (target.mesh ?? terms.needs.container) ? order.installation : undefined
  const needs = { ...terms.needs, python: order.python, lendsPython: installation && platformTag() }
  return { ...request, installation, terms: { ...terms, needs, spec: { ...terms.spec, imports: order.imports } } }
}

async function* attached(
  link: OwnerLink,
  request: JobRequest,
  { isStream, total }: MapOrder,
  options: JobOptions,
  talk: Conversation
): ResultRanges {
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
    checkpoint: undefined,
    output: { onLog: (log, onRead) => talk.sendLog(log, onRead), onNotice: text => talk.send({ type: 'notice', text }) }
  })
  try {
    for (let range = await job.next(); range; range = await job.next()) yield range
  } finally {
    job.close()
  }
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
  yield* jobs.watch(
    job,
    { returnExceptions: options.returnExceptions, signal },
    log => new Promise(resolve => talk.sendLog(log, resolve))
  )
}

type ResultRanges = AsyncGenerator<{ start: number; values: unknown[] }, void, undefined>

export async function runMap(link: OwnerLink, order: MapOrder, talk: Conversation): Promise<void> {
  const mounts = order.mounts.map(
    ({ at = '', name, lazy }) => [at, withRecipe({}, ['volume', name, { lazy }])] as const
  )
  const options = checkMapOptions({ ...order.options, volumes: Object.fromEntries(mounts) }, order.isStream)
  const request = requestOf(link, order, options)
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
