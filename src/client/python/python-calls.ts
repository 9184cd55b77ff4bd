// The maps, spawns and deployments of a Python function that has a pool or is deployed.
import { ConfigurationError } from '../../protocol/errors.js'
import type { BridgeOrderOf } from '../../protocol/messages/bridge.js'
import type { StoredJobs } from '../detached/access.js'
import { type Parcel, parcelOfMap } from '../detached/submit.js'
import { ResultBuffer } from '../job/result-buffer.js'
import { checkAutoscalerOptions, checkDeployOptions } from '../options/checks.js'
import { Deployed } from '../pools/deployed.js'
import { scalingFrom } from '../pools/pool.js'
import { checkDeploymentName, scheduleFrom } from '../pools/spawner.js'
import type { Conversation } from './conversation.js'
import { rangesOf, type ResultRanges } from './python-map.js'
import type { PythonPool } from './python-pool.js'

type RunOrder = BridgeOrderOf<'run'>

async function parcelOf({ single }: RunOrder, talk: Conversation): Promise<Parcel> {
  const { chunks, shape } = await parcelOfMap(single ?? talk.inputs(), false)
  return { chunks, shape: { ...shape, single: single !== undefined } }
}

async function* inOrder(ranges: ResultRanges): ResultRanges {
  const buffer = new ResultBuffer(true)
  for await (const range of ranges) {
    buffer.add({ ...range, bytes: 0 })
    for (let due = buffer.take(); due; due = buffer.take()) yield due
  }
}

/** Shows a stored job to the caller who has spawned it. */
async function* spawned(job: string, order: RunOrder, jobs: StoredJobs, talk: Conversation): ResultRanges {
  talk.send({ type: 'spawned', job })
  if (order.manner === 'spawn') return
  const options = { returnExceptions: order.returnExceptions, signal: talk.signal }
  const ranges = jobs.watch(job, options, log => talk.print(log))
  yield* order.isOrdered ? inOrder(ranges) : ranges
}

export async function* runOnPool({ pool, spawner }: PythonPool, order: RunOrder, talk: Conversation): ResultRanges {
  const { method, manner, isOrdered, returnExceptions, total } = order
  if (manner === 'wait') {
    const options = { ordered: isOrdered, returnExceptions, signal: talk.signal, spinner: false }
    const start = await pool.prepareMap(method, talk.inputs(), options, { isStream: true, total, output: talk.output })
    if (start) yield* rangesOf(start())
    return
  }
  const { id, jobs } = await spawner.submit(method, undefined, () => parcelOf(order, talk))
  yield* spawned(id, order, jobs.printingTo(talk.output), talk)
}

export async function* runDeployed(jobs: StoredJobs, name: string, order: RunOrder, talk: Conversation): ResultRanges {
  checkDeploymentName(name)
  const deployed = new Deployed(jobs, name, undefined, order.method)
  const options = { ordered: order.isOrdered, returnExceptions: order.returnExceptions, signal: talk.signal }
  if (order.manner !== 'wait') {
    yield* spawned(await deployed.submit(parcelOf(order, talk), 'spawn'), order, jobs, talk)
  } else if (order.single) {
    yield { start: 0, values: [await deployed.call(parcelOf(order, talk), options)] }
  } else {
    yield* deployed.ranges(talk.inputs(), options)
  }
}

/** What an app no longer has is removed, so that none of its old schedules goes on. */
export async function deployApp(
  { app, members, isWhole }: BridgeOrderOf<'deploy'>,
  poolOf: (id: number) => PythonPool,
  { ask }: StoredJobs
): Promise<void> {
  // Nothing is replaced before all is known to be in order.
  const checked = members.map(({ name, pool: id, methods, options, scaling }) => {
    const { pool, spawner } = poolOf(id)
    checkDeploymentName(name)
    scheduleFrom(checkDeployOptions(options))
    if (pool.options.files)
      throw new ConfigurationError(
        `${name} has files, and a deployment has no script to give or take them. Put them in a volume.`
      )
    const own = { python: { app, methods }, scaling: scalingFrom(checkAutoscalerOptions(scaling)) }
    return () => spawner.deploy(undefined, name, options, own)
  })
  for (const deploy of checked) await deploy()
  const kept = new Set(members.map(({ name }) => name))
  for (const { name, version, target } of isWhole ? await ask('deployments', undefined) : []) {
    if (target?.python?.app === app && !kept.has(name)) await ask('register', { name, version: version + 1 })
  }
}
