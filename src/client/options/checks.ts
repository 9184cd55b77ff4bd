// Refuses options that break their rules, in words that name the option and suggest the right one.
import { inspect } from 'node:util'
import { closest, distance } from 'fastest-levenshtein'
import { is } from 'valibot'
import { ConfigurationError } from '../../protocol/errors.js'
import {
  AUTOSCALER_RULES,
  CALLER_RULES,
  DEPLOY_RULES,
  GET_RULES,
  isRecord,
  MAP_RULES,
  MESH_RULES,
  NAMED_RULES,
  POOL_RULES,
  type Rules,
  VOLUME_RULES
} from './rules.js'
import type {
  AutoscalerOptions,
  CallerOptions,
  DeployOptions,
  GetOptions,
  JobOptions,
  NamedOptions,
  PoolOptions
} from './types.js'
import type { VolumeOptions } from './volume-types.js'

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

function unknownOption(name: string, rules: Rules, prefix: string): ConfigurationError {
  // A deployment's options are fixed, so its caller has no pool to give them to.
  const belongsToPool = prefix === '' && rules !== NAMED_RULES && Object.hasOwn(POOL_RULES, name)
  return belongsToPool
    ? new ConfigurationError(`${name} cannot be given here. Give it to remoteFunction or remoteClass.`)
    : new ConfigurationError(`Unknown option ${prefix}${name}. ${suggestion(name, Object.keys(rules))}`)
}

/** Throws for the first option at fault, in the order in which the caller wrote them. */
function check(options: Record<string, unknown>, rules: Rules, prefix = ''): void {
  for (const [name, value] of Object.entries(options)) {
    const rule = Object.hasOwn(rules, name) ? rules[name] : undefined
    if (!rule) throw unknownOption(name, rules, prefix)
    if (value === undefined) continue
    if (rule.fields && isRecord(value)) check(value, rule.fields, `${prefix}${name}.`)
    if (is(rule.schema, value)) continue
    const got = rule.isSecret ? '' : `; got ${inspect(value)}`
    throw new ConfigurationError(`${prefix}${name} must be ${rule.expected}${got}.`)
  }
}

/** A copy, without the options that are undefined. */
function checked<Options>(options: unknown, rules: Rules, mayBeUnordered = true): Options {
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
export const checkVolumeOptions = (options: unknown): VolumeOptions => checked(options, VOLUME_RULES)
export const checkMeshOptions = (options: unknown): { apiKey?: string } => checked(options, MESH_RULES)
