import { inspect } from 'node:util'
import { closest, distance } from 'fastest-levenshtein'
import { ConfigurationError } from '../protocol/errors.js'

export interface LogLine {
  /** The input whose call printed it; undefined for output between calls. */
  index: number | undefined
  /** The name of the node. */
  node: string
  stream: 'stdout' | 'stderr'
  /** One line, without its line break. */
  text: string
}

export interface Progress {
  /** Inputs that have a result. */
  done: number
  /** Inputs that have failed for good. */
  failed: number
  /** Calls under way. */
  running: number
  /** Undefined until an iterable of unknown length has ended. */
  total: number | undefined
  /** Nodes that have worked on the job. */
  nodes: number
  /** How many inputs each of them has finished, by name. */
  byNode: Record<string, number>
  /** Why nothing is running, when that has lasted a while. */
  waiting?: string
}

export interface RetryOptions {
  maxRetries: number
  /** Default 1000. */
  initialDelayMs?: number
  /** Each delay is this many times the last. Default 2. */
  backoffCoefficient?: number
  /** Default 60000. */
  maxDelayMs?: number
}

export interface MapOptions {
  /** CPUs reserved for each call. Default 1. Use a fraction for calls that mostly wait. */
  funcCpu?: number
  /** GB reserved for each call, and its limit. Unset, a call may use what is free, and a node sheds calls before it runs out. */
  funcRam?: number
  /** The most calls at once across the mesh. Default: no limit. Set it to protect a database or an API. */
  maxParallelism?: number
  /** Wake or start more machines when the job is short of them, and wait for one that fits instead of refusing. Default false. */
  grow?: boolean
  /** A file in which results are kept as they come. A later run with the same code does only what is missing. */
  checkpoint?: string
  /** Show progress on stderr. Default: when stderr is a terminal. */
  spinner?: boolean
  /** An invite token. Default: `BURLA_API_KEY`, then the saved login. Prefer either to a token in source code. */
  apiKey?: string
  /** Further attempts after a throw or time-out. Default 0. A bare count retries at once. A lost machine never uses one up. */
  retries?: number | RetryOptions
  /** The limit for one attempt, without time in the queue. Default: none. It slows very short calls, which then report one by one. */
  timeoutMs?: number
  /** Put errors among the results instead of rejecting at the first. Default false. */
  returnExceptions?: boolean
  /** Cancels the job, which rejects with `JobCancelledError`. */
  signal?: AbortSignal
  /** Variables for the workers. They go only to the nodes that take the job. */
  env?: Record<string, string | undefined>
  /** Receives each line that a call prints. Default: print it here. */
  onLog?: (line: LogLine) => void
  /** Called about ten times a second while something changes, and once at the end. */
  onProgress?: (progress: Progress) => void
}

export interface StreamOptions extends MapOptions {
  /** Default true. With false, results come as they finish, and a slow input holds up no others. */
  ordered?: boolean
}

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
const ofType = (type: string, expected = `a ${type}`): Rule => [expected, value => typeof value === type]
const flag = ofType('boolean', 'true or false')

const RETRY_RULES: Record<keyof RetryOptions, Rule> = {
  maxRetries: whole(0),
  initialDelayMs: atLeast(0, 'milliseconds'),
  backoffCoefficient: atLeast(1, 'a number'),
  maxDelayMs: atLeast(0, 'milliseconds')
}

const RULES: Record<keyof StreamOptions, Rule> = {
  funcCpu: atLeast(0.01, 'a number of CPUs'),
  funcRam: atLeast(0.001, 'a number of GB'),
  maxParallelism: whole(1),
  grow: flag,
  checkpoint: ['the path of a file', value => typeof value === 'string' && value !== ''],
  spinner: flag,
  apiKey: ofType('string'),
  retries: [
    'a count, or an object with maxRetries',
    value => whole(0)[1](value) || (isRecord(value) && check(value, RETRY_RULES, 'retries.') && 'maxRetries' in value)
  ],
  timeoutMs: atLeast(1, 'milliseconds'),
  returnExceptions: flag,
  ordered: flag,
  signal: [
    'an AbortSignal',
    value => isRecord(value) && typeof value.addEventListener === 'function' && 'aborted' in value
  ],
  env: [
    'an object of strings, with no "=" in a name',
    value =>
      isRecord(value) &&
      Object.entries(value).every(
        ([name, text]) =>
          /^[^=\0]+$/.test(name) && (text === undefined || (typeof text === 'string' && !text.includes('\0')))
      )
  ],
  onLog: ofType('function'),
  onProgress: ofType('function')
}

/** What people write who know another tool. */
const SYNONYMS: Record<string, string> = {
  cpu: 'funcCpu',
  cpus: 'funcCpu',
  ram: 'funcRam',
  memory: 'funcRam',
  timeout: 'timeoutMs'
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
    if (!Object.hasOwn(rules, name))
      throw new ConfigurationError(`Unknown option ${prefix}${name}. ${suggestion(name, Object.keys(rules))}`)
    const [expected, holds] = rules[name]!
    const secret = name === 'env' || name === 'apiKey'
    if (value !== undefined && !holds(value))
      throw new ConfigurationError(`${prefix}${name} must be ${expected}${secret ? '' : `; got ${inspect(value)}`}.`)
  }
  return true
}

export function checkOptions(options: unknown, isStream: boolean): asserts options is StreamOptions {
  if (!isRecord(options)) throw new ConfigurationError(`The options must be an object; got ${inspect(options)}.`)
  check(options, RULES)
  if (!isStream && options.ordered === false)
    throw new ConfigurationError(
      'remoteParallelMap always returns results in input order. For ordered: false, use remoteParallelStream.'
    )
}
