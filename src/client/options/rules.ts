// What each option may be. `checks.ts` holds a caller's options against these tables.
import * as v from 'valibot'
import { MAX_CONCURRENCY } from '../../protocol/limits.js'
import { label } from '../../protocol/messages/fields.js'
import { imageName } from '../../protocol/messages/lease.js'
import { Attachment } from '../../protocol/messages/volume.js'
import { mountPath, refOf } from './attachments.js'
import type {
  AutoscalerOptions,
  BatchOptions,
  CallerOptions,
  ConcurrencyOptions,
  DeployOptions,
  GetOptions,
  GpuOptions,
  NamedOptions,
  RetryOptions,
  WorkerOptions
} from './types.js'
import type { VolumeOptions } from './volume-types.js'

interface Rule {
  /** Ends the sentence "NAME must be …". */
  expected: string
  schema: v.GenericSchema
  /** For a value that is an object. They are checked before `schema`, so that an error names the field at fault. */
  fields?: Rules
  /** The value must stay out of error messages. */
  isSecret?: boolean
}

export type Rules<Name extends PropertyKey = string> = Record<Name, Rule>

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** valibot's own object schemas would accept an array, and its `record` skips a key such as `constructor`. */
const anyObject = v.custom<Record<string, unknown>>(isRecord)

const objectWhere = (holds: (object: Record<string, unknown>) => boolean): v.GenericSchema =>
  v.pipe(anyObject, v.check(holds))

const atLeast = (least: number, unit: string): Rule => ({
  expected: `${unit}, at least ${least}`,
  schema: v.pipe(v.number(), v.finite(), v.minValue(least))
})

const whole = (least: number): Rule => ({
  expected: `a whole number, at least ${least}`,
  schema: v.union([v.pipe(v.number(), v.integer(), v.minValue(least)), v.literal(Infinity)])
})

const between = (least: number, most: number): Rule => ({
  expected: `a whole number from ${least} to ${most}`,
  schema: v.pipe(v.number(), v.integer(), v.minValue(least), v.maxValue(most))
})

const flag: Rule = { expected: 'true or false', schema: v.boolean() }
const callback: Rule = { expected: 'a function', schema: v.function() }
const apiKey: Rule = { expected: 'a string', schema: v.string(), isSecret: true }
const msOrInfinity: Rule = { expected: 'milliseconds, at least 0', schema: v.pipe(v.number(), v.minValue(0)) }
const path = v.pipe(v.string(), v.nonEmpty(), v.excludes('\0'))
const lanes = between(1, MAX_CONCURRENCY)
const model: Rule = { expected: 'a name such as "A100"', schema: v.pipe(label, v.regex(/[a-z\d]/i)) }

const RETRY_RULES: Rules<keyof RetryOptions> = {
  maxRetries: whole(0),
  initialDelayMs: atLeast(0, 'milliseconds'),
  backoffCoefficient: atLeast(1, 'a number'),
  maxDelayMs: atLeast(0, 'milliseconds')
}

const GPU_RULES: Rules<keyof GpuOptions> = { model, count: between(1, 64), memoryGb: atLeast(0, 'a number of GB') }

const CONCURRENCY_RULES: Rules<keyof ConcurrencyOptions> = { maxInputs: lanes, targetInputs: lanes }

const BATCH_RULES: Rules<keyof BatchOptions> = { maxBatchSize: whole(1), waitMs: atLeast(0, 'milliseconds') }

const variableName = v.pipe(v.string(), v.regex(/^[^=\0]+$/))
const variableValue = v.optional(v.pipe(v.string(), v.excludes('\0')))
const Variables = v.pipe(
  anyObject,
  v.transform(variables => Object.entries(variables)),
  v.array(v.tuple([variableName, variableValue]))
)

const Mounts = v.pipe(
  anyObject,
  v.transform(mounts => Object.entries(mounts).map(([at, volume]) => ({ ...refOf(volume), at: mountPath(at) }))),
  v.check(attachments => new Set(attachments.map(({ at }) => at)).size === attachments.length),
  v.everyItem(attachment => v.is(Attachment, attachment))
)

const WORKER_RULES: Rules<keyof WorkerOptions | 'batch'> = {
  funcCpu: atLeast(0.01, 'a number of CPUs'),
  funcRam: atLeast(0.001, 'a number of GB'),
  funcGpu: {
    expected: 'a count, a model, or an object with model, count or memoryGb',
    schema: v.union([between(0, 64).schema, model.schema, anyObject]),
    fields: GPU_RULES
  },
  image: { expected: 'the name of a Docker image, such as "node:22-slim"', schema: imageName },
  maxParallelism: whole(1),
  concurrency: {
    expected: `a count up to ${MAX_CONCURRENCY}, or an object with maxInputs and a targetInputs that is not above it`,
    schema: v.union([
      lanes.schema,
      objectWhere(({ maxInputs, targetInputs }) => Number(targetInputs ?? 1) <= Number(maxInputs))
    ]),
    fields: CONCURRENCY_RULES
  },
  batch: {
    expected: 'an object with maxBatchSize',
    schema: objectWhere(batch => batch.maxBatchSize !== undefined),
    fields: BATCH_RULES
  },
  maxCallsPerWorker: whole(1),
  grow: flag,
  apiKey,
  retries: {
    expected: 'a count, or an object with maxRetries',
    schema: v.union([whole(0).schema, objectWhere(retries => 'maxRetries' in retries)]),
    fields: RETRY_RULES
  },
  timeoutMs: atLeast(1, 'milliseconds'),
  speculate: flag,
  env: {
    expected: 'a list of names or an object of strings, with no "=" in a name',
    schema: v.union([v.array(variableName), Variables]),
    isSecret: true
  },
  files: {
    expected: "true, or a list of paths and patterns such as ['data/**', 'model.bin']",
    schema: v.union([v.boolean(), v.array(path)])
  },
  volumes: {
    expected: "an object such as { '/data': volume('name') }, with a different absolute path for each",
    schema: Mounts
  }
}

const signal: Rule = {
  expected: 'an AbortSignal',
  schema: objectWhere(object => typeof object.addEventListener === 'function' && 'aborted' in object)
}

export const CALLER_RULES: Rules<keyof CallerOptions> = {
  checkpoint: { expected: 'the path of a file', schema: v.pipe(v.string(), v.nonEmpty()) },
  spinner: flag,
  returnExceptions: flag,
  ordered: flag,
  signal,
  onLog: callback,
  onProgress: callback
}

export const AUTOSCALER_RULES: Rules<keyof AutoscalerOptions> = {
  minContainers: between(0, 1_000_000),
  maxContainers: whole(1),
  bufferContainers: between(0, 1_000_000),
  scaledownWindowMs: msOrInfinity
}

const SCHEDULE_RULES: Rules = {
  cron: { expected: 'a cron line such as "0 6 * * *"', schema: label },
  timezone: { expected: 'a name such as "Europe/Berlin"', schema: label },
  everyMs: between(1000, 1e12)
}

function isOneKindOfSchedule({ cron, timezone, everyMs }: Record<string, unknown>): boolean {
  if (everyMs === undefined) return cron !== undefined
  return (cron ?? timezone) === undefined
}

export const DEPLOY_RULES: Rules<keyof DeployOptions> = {
  schedule: {
    expected: 'either { cron, timezone } or { everyMs }',
    schema: objectWhere(isOneKindOfSchedule),
    fields: SCHEDULE_RULES
  },
  http: flag
}

export const GET_RULES: Rules<keyof GetOptions> = {
  timeoutMs: msOrInfinity,
  returnExceptions: flag,
  files: { expected: 'the path of a folder', schema: path },
  signal
}
export const NAMED_RULES: Rules<keyof NamedOptions> = { returnExceptions: flag, ordered: flag, signal, onLog: callback }
export const VOLUME_RULES: Rules<keyof VolumeOptions> = { lazy: flag, apiKey }
export const MESH_RULES: Rules = { apiKey }
export const MAP_RULES: Rules = { ...WORKER_RULES, ...CALLER_RULES }
export const POOL_RULES: Rules = { ...MAP_RULES, ...AUTOSCALER_RULES }
