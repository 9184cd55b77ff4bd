import { basename } from 'node:path'
import { debugFor } from '../base/debug.js'
import { homeDir, Login, mdnsAllowed, peersFromEnvironment } from '../machine/home/home.js'
import { thisRegion } from '../protocol/code/platform.js'
import { ConfigurationError } from '../protocol/errors.js'
import { stringsIn } from '../protocol/mentions.js'
import { asLabel } from '../protocol/messages/fields.js'
import type { GpuNeed } from '../protocol/messages/membership.js'
import type { JobRequest, Target } from '../protocol/messages/orders.js'
import type { Terms } from '../protocol/messages/queue.js'
import { toNeeds } from '../protocol/needs.js'
import { DEFAULT_MOUNT } from '../protocol/volume-names.js'
import type { Captured } from './capture/capture.js'
import { repeatsDraws } from './capture/generators.js'
import { packagesLoadedByPackages } from './capture/modules/package-index.js'
import { attachmentsOf, SHARED_BY_PATH } from './options/attachments.js'
import { projectOf } from './options/files.js'
import type { JobOptions } from './options/types.js'
import { patienceMs } from './patience.js'
import { argvToSend } from './process/argv.js'
import { tellOfUnseenReads } from './process/variable-notices.js'
import { namesLeftBehind, namesLeftByPython, variablesToSend } from './process/variables.js'
import { notifyOnce } from './terminal.js'

const debug = debugFor('client')

const DEFAULT_BATCH_WAIT_MS = 10
const MAX_WORKERS_PER_CPU = 16
const LEAST_CPUS = 0.01
/** Less than the command that changes a login takes to start. */
const SAME_LOGIN_MS = 50

let lastTarget: { given: string; atMs: number; target: Target } | undefined

/** Reading the login is a good part of a small map's time, so maps in quick succession share one reading. */
export function targetOf(apiKey: string | undefined): Target {
  const { BURLA_API_KEY, BURLA_PEERS } = process.env
  const given = JSON.stringify([apiKey, homeDir(), BURLA_API_KEY, BURLA_PEERS, mdnsAllowed()])
  const atMs = performance.now()
  if (lastTarget?.given !== given || atMs - lastTarget.atMs > SAME_LOGIN_MS)
    lastTarget = { given, atMs, target: readTarget(apiKey) }
  return lastTarget.target
}

function readTarget(apiKey: string | undefined): Target {
  const home = homeDir()
  const invite = new Login(home).current(apiKey, 'The apiKey option')
  const peers = peersFromEnvironment()
  if (invite)
    return {
      home,
      mesh: { key: new Uint8Array(invite.key), addresses: [...peers, ...invite.addresses], mdns: mdnsAllowed() }
    }
  if (peers.length > 0)
    throw new ConfigurationError(
      'BURLA_PEERS is set, but there is no key for that mesh. Run `burla-node login TOKEN`, or set BURLA_API_KEY.'
    )
  return { home }
}

/** Undefined if it has been removed. */
export function workingDirectory(): string | undefined {
  try {
    return process.cwd()
  } catch (error) {
    debug('this process has no working directory: %s', error)
    return undefined
  }
}

const isInFunction = ({ home }: Target): boolean => home === ''

function retryPolicy(retries: JobOptions['retries'] = 0): Terms['retries'] {
  const {
    maxRetries,
    initialDelayMs = 1000,
    backoffCoefficient = 2,
    maxDelayMs = 60_000
  } = typeof retries === 'number' ? { maxRetries: retries, initialDelayMs: 0 } : retries
  return { maxRetries, initialDelayMs, backoffCoefficient, maxDelayMs }
}

/** Rounded down, so that all of them fit. */
const shareOf = (cpus: number, workers: number): number =>
  workers === 1 ? cpus : Math.max(LEAST_CPUS, Math.floor((1000 * cpus) / workers) / 1000)

function gpuNeed(funcGpu: JobOptions['funcGpu']): GpuNeed | undefined {
  if (!funcGpu) return undefined
  if (typeof funcGpu === 'number') return { count: funcGpu }
  if (typeof funcGpu === 'object')
    return { count: funcGpu.count ?? 1, model: funcGpu.model, memoryGb: funcGpu.memoryGb }
  // Modal writes two of them as 'A100:2'.
  const [, model, count = 1] = /^(.+?)(?::([1-9]\d?))?$/.exec(funcGpu)!
  return { count: Number(count), model }
}

/** For people who watch the mesh. A function with no name goes by its script's. */
export const jobNameOf = (fn: object): unknown => Reflect.get(fn, 'name') || basename(process.argv[1] ?? '')

export function requestFor(
  captured: Pick<Captured, 'code' | 'packageDirs' | 'volumes' | 'strings'> &
    Partial<Pick<Captured, 'notices' | 'generators'>>,
  options: JobOptions,
  target: Target,
  jobName: unknown,
  {
    folder = isInFunction(target) ? undefined : workingDirectory(),
    firstInput,
    inputCount,
    isPython = false
  }: { folder?: string; firstInput?: unknown; inputCount?: number; isPython?: boolean } = {}
): JobRequest {
  const { maxParallelism = Infinity, maxCallsPerWorker = Infinity, concurrency = 1, timeoutMs, image, batch } = options
  const { maxInputs, targetInputs = maxInputs } =
    typeof concurrency === 'number' ? { maxInputs: concurrency } : concurrency
  const project = projectOf(options.files, folder, () => captured.strings())
  const mayBeCopied =
    (target.mesh ?? image) !== undefined && project !== undefined && (!project.shell || project.shell.words)
  // What an addon or a program writes could not be put down to one of several calls, so each gets a worker of its own.
  const workersPerCpu = mayBeCopied ? Math.min(maxInputs, MAX_WORKERS_PER_CPU) : 1
  const lanes = mayBeCopied ? 1 : Math.min(maxInputs, maxCallsPerWorker)
  if (mayBeCopied && maxInputs > workersPerCpu)
    notifyOnce(`each call that has files needs a worker of its own, so at most ${workersPerCpu} run at once on a CPU.`)
  for (const notice of captured.notices ?? []) notifyOnce(notice)
  const hasOneWorker = inputCount === 1 || (maxParallelism === 1 && maxCallsPerWorker === Infinity)
  for (const about of hasOneWorker ? [] : (captured.generators ?? [])) notifyOnce(repeatsDraws(about))
  const env = variablesToSend(options.env)
  // The arguments of `burla-node map` are not a script's, and change when it is run again to resume.
  const script = isPython
    ? { variables: namesLeftByPython(options.env) }
    : { argv: project?.shell ? undefined : argvToSend(captured.code), variables: namesLeftBehind(options.env) }
  const texts = [...env.map(([, value]) => value), ...stringsIn(firstInput, 100), ...(project?.shell?.words ?? [])]
  const isGivenShared = texts.some(text => text.includes(DEFAULT_MOUNT))
  const named = isGivenShared ? [SHARED_BY_PATH, ...(captured.volumes ?? [])] : captured.volumes
  const terms = {
    name: asLabel(jobName),
    needs: {
      ...toNeeds(shareOf(options.funcCpu ?? 1, workersPerCpu), options.funcRam ?? 0),
      gpu: gpuNeed(options.funcGpu),
      container: image !== undefined
    },
    spec: {
      env,
      script,
      timeoutMs,
      capped: maxParallelism !== Infinity,
      ...thisRegion(),
      image: image === undefined ? undefined : { name: image },
      concurrency: lanes > 1 ? lanes : undefined,
      batch: batch && true,
      volumes: attachmentsOf(named, options.volumes),
      maxCallsPerWorker: maxCallsPerWorker < Infinity ? maxCallsPerWorker : undefined
    },
    targetInputs: Math.min(targetInputs, lanes),
    batch: batch && { maxBatchSize: batch.maxBatchSize, waitMs: batch.waitMs ?? DEFAULT_BATCH_WAIT_MS },
    maxParallelism,
    grow: options.grow ?? false,
    retries: retryPolicy(options.retries),
    ...(options.speculate && { speculate: true })
  }
  const { code, packageDirs } = captured
  const loadedBy = packageDirs.length > 0 ? [...packagesLoadedByPackages()] : []
  const request = { target, terms, code, packageDirs, loadedBy, folder, project, patienceMs: patienceMs() }
  if (!isPython) tellOfUnseenReads(request)
  return request
}
