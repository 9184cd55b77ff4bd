// What `burla-node` exports inside a function.
import type { Api } from '../client/api.js'
import { gather, Job, reachJobsBy } from '../client/detached/job.js'
import type { Volume } from '../client/options/volume-types.js'
import { relayVariableReads } from '../client/process/variable-notices.js'
import { volumeHandle, type VolumeHost } from '../client/volumes/volume.js'
import { currentCall } from '../protocol/code/current-call.js'
import { perWorker } from '../protocol/code/per-worker.js'
import { type Recipe, recipes } from '../protocol/code/recipes.js'
import { ConfigurationError, errorClasses } from '../protocol/errors.js'
import type { VariableRead } from '../protocol/messages/project.js'
import type { AnyFunction } from '../protocol/values/kinds.js'
import { DEFAULT_VOLUME } from '../protocol/volume-names.js'
import type { JobContext } from './job-context.js'
import type * as Nested from './nested.js'
import type { Pipe } from './pipe.js'

let context: {
  pipe: Pipe
  job: () => JobContext
  volumes: () => VolumeHost | undefined
  keepAlive: () => void
  /** Hears what the workers of nested jobs have read. */
  onVariableRead: (read: VariableRead) => void
}
let opened: { api: Api; link: Nested.DaemonLink } | undefined

export function setUpLibrary(given: typeof context): void {
  context = given
  relayVariableReads(given.onVariableRead)
}

/** The library is bound to the job that first used it, so this worker can serve no other. */
export const isLibraryOpen = (): boolean => opened !== undefined
export const onNested = (payload: Uint8Array): void => opened?.link.receive(payload)

function api(): Api {
  if (opened) return opened.api
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- it must not cost other workers their quick start
  const { DaemonLink, openLibrary } = require('./nested.js') as typeof Nested
  const link = new DaemonLink(context.pipe, context.job(), context.keepAlive)
  return (opened = { link, api: openLibrary(LIBRARY, link, context.job()) }).api
}

const lazily =
  <Name extends keyof Api>(name: Name): AnyFunction =>
  (...args) =>
    (api()[name] as AnyFunction)(...args)

function host(): VolumeHost {
  const volumes = context.volumes()
  if (volumes) return volumes
  throw new ConfigurationError('this job was not seen to use volumes. Name `shared` or `volume` in the function.')
}

const volume = (name: unknown, options?: unknown): Volume =>
  volumeHandle(
    {
      open: (...args) => host().open(...args),
      dirOf: ref => host().dirOf(ref),
      handle: (...args) => host().handle(...args)
    },
    name,
    options
  )

export const LIBRARY = {
  currentCall,
  ...errorClasses,
  Job,
  gather,
  perWorker,
  remoteParallelMap: lazily('remoteParallelMap'),
  remoteParallelStream: lazily('remoteParallelStream'),
  remoteFunction: lazily('remoteFunction'),
  remoteClass: lazily('remoteClass'),
  RemoteFunction: { fromName: lazily('fromName') },
  volume
}

// Not enumerable, since it travels as the handle that it is, and not by its path here.
Object.defineProperty(LIBRARY, 'shared', { value: volume(DEFAULT_VOLUME) })
reachJobsBy(options => api().jobs(options))

function cook([how, first, second]: Recipe): object {
  if (how === 'call') return (first as AnyFunction)(...second) as object
  if (how === 'member') return Reflect.get(first as object, second) as object
  if (how === 'perWorker') return perWorker(first)
  if (how === 'volume') return volume(first, second)
  return how === 'fromName' ? api().fromName(first) : api()[how](first, second)
}

/** Stands for a captured handle. The real one is made at first use, since its function may be the one that captured it. */
export function lazyHandle(recipe: () => Recipe): object {
  let real: object | undefined
  const made = (): object => (real ??= cook(recipe()))
  const handle = new Proxy(() => {}, {
    get: (_, name): unknown => (name === 'then' || name === 'prototype' ? undefined : Reflect.get(made(), name)),
    apply: (_, self, args): unknown => Reflect.apply(made() as AnyFunction, self, args)
  })
  recipes.set(handle, recipe)
  return handle
}
