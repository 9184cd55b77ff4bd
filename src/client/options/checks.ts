import { inspect } from 'node:util'
import { closest, distance } from 'fastest-levenshtein'
import { is } from 'valibot'
import { ConfigurationError } from '../../protocol/errors.js'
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
  JobOptions,
  PoolOptions,
  RetryOptions,
  WorkerOptions
} from './types.js'
import type { VolumeOptions } from './volume-types.js'

type Rule = [expected: string, holds: (value: unknown) => boolean]

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)
const atLeast = (least: number, unit: string): Rule => [
  `${unit}, at least ${least}`,
  value => Number.isFinite(value) && (value as number) >= least
]
const whole = (least: number): Rule => [
  `a whole number, at least ${least}`,
  value => value === Infinity || (Number.isInteger(value) && (value as number) >= least)
]
const between = (least: number, most: number): Rule => [
  `a whole number from ${least} to ${most}`,
  value => whole(least)[1](value) && (value as number) <= most
]
const ofType = (type: string, expected = `a ${type}`): Rule => [expected, value => typeof value === type]
const flag = ofType('boolean', 'true or false')

const RETRY_RULES: Record<keyof RetryOptions, Rule> = {
  maxRetries: whole(0),
  initialDelayMs: atLeast(0, 'milliseconds'),
  backoffCoefficient: atLeast(1, 'a number'),
  maxDelayMs: atLeast(0, 'milliseconds')
}

const model: Rule = ['a name such as "A100"', value => is(label, value) && /[a-z\d]/i.test(value)]
const GPU_RULES: Record<keyof GpuOptions, Rule> = {
  model,
  count: between(1, 64),
  memoryGb: atLeast(0, 'a number of GB')
}

const lanes = between(1, MAX_CONCURRENCY)
const CONCURRENCY_RULES: Record<keyof ConcurrencyOptions, Rule> = { maxInputs: lanes, targetInputs: lanes }

const BATCH_RULES: Record<keyof BatchOptions, Rule> = { maxBatchSize: whole(1), waitMs: atLeast(0, 'milliseconds') }

const WORKER_RULES: Record<keyof WorkerOptions | 'batch', Rule> = {
  funcCpu: atLeast(0.01, 'a number of CPUs'),
  funcRam: atLeast(0.001, 'a number of GB'),
  funcGpu: [
    'a count, a model, or an object with model, count or memoryGb',
    value => between(0, 64)[1](value) || model[1](value) || (isRecord(value) && check(value, GPU_RULES, 'funcGpu.'))
  ],
  image: ['the name of a Docker image, such as "node:22-slim"', value => is(imageName, value)],
  maxParallelism: whole(1),
  concurrency: [
    `a count up to ${MAX_CONCURRENCY}, or an object with maxInputs and a targetInputs that is not above it`,
    value =>
      lanes[1](value) ||
      (isRecord(value) &&
        check(value, CONCURRENCY_RULES, 'concurrency.') &&
        Number(value.targetInputs ?? 1) <= Number(value.maxInputs))
  ],
  batch: [
    'an object with maxBatchSize',
    value => isRecord(value) && check(value, BATCH_RULES, 'batch.') && value.maxBatchSize !== undefined
  ],
  maxCallsPerWorker: whole(1),
  grow: flag,
  apiKey: ofType('string'),
  retries: [
    'a count, or an object with maxRetries',
    value => whole(0)[1](value) || (isRecord(value) && check(value, RETRY_RULES, 'retries.') && 'maxRetries' in value)
  ],
  timeoutMs: atLeast(1, 'milliseconds'),
  env: [
    'an object of strings, with no "=" in a name',
    value =>
      isRecord(value) &&
      Object.entries(value).every(
        ([name, text]) =>
          /^[^=\0]+$/.test(name) && (text === undefined || (typeof text === 'string' && !text.includes('\0')))
      )
  ],
  volumes: [
    "an object such as { '/data': volume('name') }, with a different absolute path for each",
    value =>
      isRecord(value) &&
      new Set(Object.keys(value).map(mountPath)).size === Object.keys(value).length &&
      Object.entries(value).every(([at, volume]) => is(Attachment, { ...refOf(volume), at: mountPath(at) }))
  ]
}

const CALLER_RULES: Record<keyof CallerOptions, Rule> = {
  checkpoint: ['the path of a file', value => typeof value === 'string' && value !== ''],
  spinner: flag,
  returnExceptions: flag,
  ordered: flag,
  signal: [
    'an AbortSignal',
    value => isRecord(value) && typeof value.addEventListener === 'function' && 'aborted' in value
  ],
  onLog: ofType('function'),
  onProgress: ofType('function')
}

const AUTOSCALER_RULES: Record<keyof AutoscalerOptions, Rule> = {
  minContainers: between(0, 1_000_000),
  maxContainers: whole(1),
  bufferContainers: between(0, 1_000_000),
  scaledownWindowMs: ['milliseconds, at least 0', value => typeof value === 'number' && value >= 0]
}

const SCHEDULE_RULES = {
  cron: ['a cron line such as "0 6 * * *"', value => is(label, value)],
  timezone: ['a name such as "Europe/Berlin"', value => is(label, value)],
  everyMs: between(1000, 1e12)
} satisfies Record<string, Rule>

const DEPLOY_RULES: Record<keyof DeployOptions, Rule> = {
  schedule: [
    'either { cron, timezone } or { everyMs }',
    value =>
      isRecord(value) &&
      check(value, SCHEDULE_RULES, 'schedule.') &&
      (value.everyMs === undefined ? value.cron !== undefined : (value.cron ?? value.timezone) === undefined)
  ],
  http: flag
}

const GET_RULES: Record<keyof GetOptions, Rule> = {
  timeoutMs: ['milliseconds, at least 0', value => typeof value === 'number' && value >= 0],
  returnExceptions: flag,
  signal: CALLER_RULES.signal
}

const { returnExceptions, ordered, signal, onLog } = CALLER_RULES
const NAMED_RULES: Record<keyof NamedOptions, Rule> = { returnExceptions, ordered, signal, onLog }

const MAP_RULES = { ...WORKER_RULES, ...CALLER_RULES }
const POOL_RULES = { ...MAP_RULES, ...AUTOSCALER_RULES }

/** What people write who know another tool. */
const SYNONYMS: Record<string, string> = {
  cpu: 'funcCpu',
  cpus: 'funcCpu',
  ram: 'funcRam',
  memory: 'funcRam',
  timeout: 'timeoutMs',
  gpu: 'funcGpu',
  gpus: 'funcGpu',
  keepwarm: 'minContainers',
  batchsize: 'batch'
}

function suggestion(name: string, known: string[]): string {
  const plain = (text: string): string => text.toLowerCase().replace(/[_-]/g, '')
  const nearest = closest(plain(name), known.map(plain))
  const match =
    distance(plain(name), nearest) <= 2
      ? known.find(candidate => plain(candidate) === nearest)
      : known.find(candidate => candidate === SYNONYMS[plain(name)])
  return match ? `Did you mean ${match}?` : `The options are ${known.join(', ')}.`
}

function check(options: Record<string, unknown>, rules: Record<string, Rule>, prefix = ''): true {
  for (const [name, value] of Object.entries(options)) {
    if (!prefix && rules !== NAMED_RULES && !Object.hasOwn(rules, name) && Object.hasOwn(POOL_RULES, name))
      throw new ConfigurationError(`${name} cannot be given here. Give it to remoteFunction or remoteClass.`)
    if (!Object.hasOwn(rules, name))
      throw new ConfigurationError(`Unknown option ${prefix}${name}. ${suggestion(name, Object.keys(rules))}`)
    const [expected, holds] = rules[name]!
    const secret = name === 'env' || name === 'apiKey'
    if (value !== undefined && !holds(value))
      throw new ConfigurationError(`${prefix}${name} must be ${expected}${secret ? '' : `; got ${inspect(value)}`}.`)
  }
  return true
}

/** A copy, without the options that are undefined. */
function checked<Options>(options: unknown, rules: Record<string, Rule>, mayBeUnordered = true): Options {
  if (!isRecord(options)) throw new ConfigurationError(`The options must be an object; got ${inspect(options)}.`)
  check(options, rules)
  if (!mayBeUnordered && options.ordered === false)
    throw new ConfigurationError(
      `A map always returns results in input order. For ordered: false, use ${rules === MAP_RULES ? 'remoteParallelStream' : '.stream()'}.`
    )
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as Options
}

export const checkMapOptions = (options: unknown, isStream: boolean): JobOptions =>
  checked(options, MAP_RULES, isStream)
export const checkPoolOptions = (options: unknown): PoolOptions => checked(options, POOL_RULES)
export const checkAutoscalerOptions = (options: unknown): AutoscalerOptions => checked(options, AUTOSCALER_RULES)
export const checkCallerOptions = (options: unknown, isStream: boolean): CallerOptions =>
  checked(options, CALLER_RULES, isStream)
export const checkNamedOptions = (options: unknown, isStream: boolean): NamedOptions =>
  checked(options, NAMED_RULES, isStream)
export const checkDeployOptions = (options: unknown): DeployOptions => checked(options, DEPLOY_RULES)
export const checkGetOptions = (options: unknown): GetOptions => checked(options, GET_RULES)
export const checkVolumeOptions = (options: unknown): VolumeOptions =>
  checked(options, { lazy: flag, apiKey: WORKER_RULES.apiKey })
export const checkMeshOptions = (options: unknown): { apiKey?: string } =>
  checked(options, { apiKey: WORKER_RULES.apiKey })
