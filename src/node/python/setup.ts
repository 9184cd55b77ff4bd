// Settles which Python runs a job on this node, and where that finds its packages.
import { basename, delimiter, dirname, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { present } from '../../base/invariant.js'
import type { Cache } from '../../machine/home/cache.js'
import { glibcVersion } from '../../machine/platform/libraries.js'
import type { Mount } from '../../machine/platform/namespaces.js'
import { describePython } from '../../machine/platform/pythons.js'
import { platformTag, thisPlatform } from '../../protocol/code/platform.js'
import { messageOf } from '../../protocol/errors.js'
import type { EnvironmentIndex, EnvironmentSpec } from '../../protocol/messages/environment.js'
import type { Fetching, JobSpec } from '../../protocol/messages/lease.js'
import type { Load } from '../../protocol/messages/worker.js'
import type { Layout } from '../../volumes/environments/layouts.js'
import type { NodeVolumes } from '../../volumes/node-volumes.js'
import type { Interpreters, OwnPython } from '../resources/interpreters.js'
import { KIT_DIR, PACKAGES_DIR } from '../runtime/containment.js'
import type { ImageNode } from '../runtime/image-node.js'
import { withNoexecCause } from '../runtime/noexec.js'
import { type Program, pythonProgram } from '../runtime/python-program.js'
import { JobEnvironment } from './environment.js'
import { Installations } from './installations.js'
import { pythonOf, writeLaunchers, writeVenv } from './launchers.js'
import { layOwnPackages } from './own-packages.js'
import { PackedDistributions } from './packed.js'
import { Folder, type Mode, Parts } from './parts.js'
import { FetchProgress } from './progress.js'
import { Resolver } from './resolver.js'
import { serveAsks } from './socket.js'

const debug = debugFor('node')

/** In a container. */
const SOCKET_DIR = '/.burla/environment'

export interface PythonJob {
  version: string
  spec: JobSpec
  container: { node: ImageNode } | undefined
  isEmbedded: boolean
  /** Aborted when the job has ended here. */
  signal: AbortSignal
  onNews: (news: Fetching) => void
  /** A call has needed something that this node cannot get. */
  onUnable(reason: string): void
}

export interface PythonParts {
  cache: Cache
  pythons: Interpreters
  volumes: NodeVolumes
  scratchRoot: () => string
}

export interface PythonSetup {
  program: Program
  packed?: PackedDistributions
  layoutDir?: string
  environment?: Load['environment']
  mounts?: Mount[]
  /** Is given the job's own variables. */
  envAtStart?(own: Record<string, string>): Record<string, string>
  fetchedAtMs?: () => number
  beforeLoad?: () => void
}

/** Those that have their launchers, and an interpreter that runs. */
const ready = new WeakSet<Layout>()

const noPython = (version: string): Error => new Error(`it has no Python ${version} that runs`)

function librariesIn(layoutDir: string, own: Record<string, string | undefined>): Record<string, string> {
  const folders = [join(layoutDir, Folder.libraries), own.LD_LIBRARY_PATH]
  return { LD_LIBRARY_PATH: folders.filter(Boolean).join(delimiter) }
}

/** An entry point ends by running its arguments. */
function behind([first, ...rest]: string[], program: Program): Program {
  return first === undefined ? program : { command: first, args: [...rest, program.command, ...program.args] }
}

/** For an embedded node, which has the script's own files, and for a queue of the last release. */
async function withoutEnvironment(job: PythonJob, { cache, pythons }: PythonParts): Promise<PythonSetup> {
  const { version, spec, container, isEmbedded } = job
  const command = container ? container.node.python : (await pythons.find(version))?.command
  if (command === undefined) throw noPython(version)
  const where = {
    version,
    platform: container?.node.platform ?? thisPlatform(),
    python: container ? undefined : command
  }
  return {
    program: pythonProgram(command, container || isEmbedded ? [] : ['-I', '-S'], container && KIT_DIR),
    packed: spec.manifest && new PackedDistributions(spec.manifest, cache, where)
  }
}

async function hasOlderLibc({ glibc }: EnvironmentIndex): Promise<boolean> {
  const own = await glibcVersion()
  if (glibc === undefined || own === undefined || own === glibc) return false
  return own.localeCompare(glibc, 'en', { numeric: true }) < 0
}

async function borrow(
  layout: Layout,
  environment: JobEnvironment,
  parts: Parts,
  version: string,
  mode: Mode
): Promise<void> {
  await environment.bringInterpreter()
  if (ready.has(layout)) return
  const mirror = (path: string): string => join(layout.dir, Folder.files, path)
  const { executable, basePrefix } = parts.index
  writeVenv(layout, { version, executable: mirror(executable), basePrefix: mirror(basePrefix) }, mode.borrowsLibc)
  try {
    await describePython(pythonOf(layout), { ...process.env, ...librariesIn(layout.dir, process.env) })
  } catch (error) {
    const said = ((error as { stderr?: string }).stderr || messageOf(error)).trim().split('\n').at(-1)
    throw new Error(`the client's Python ${version} does not run here: ${withNoexecCause(said ?? '')}`, {
      cause: error
    })
  }
}

/** With `own`, the node's Python runs the job. Without it, the image's or else the client's does. */
async function inLayout(
  job: PythonJob,
  { volumes, scratchRoot }: PythonParts,
  { spec, index, mode, own }: { spec: EnvironmentSpec; index: EnvironmentIndex; mode: Mode; own?: OwnPython }
): Promise<PythonSetup> {
  const { version, container, signal } = job
  const { environments: keeping, layouts, projects: cache } = await volumes.forEnvironments()
  const { installs = [], entrypoint = [] } = job.spec.ownEnvironment ?? {}
  const key = JSON.stringify([
    spec.machine,
    spec.index,
    spec.table,
    mode,
    own?.executable,
    container?.node.python,
    installs
  ])
  const layout = layouts.open(key, signal)
  const source = keeping.sourceOf(spec, signal)
  const parts = new Parts(index, mode)
  const progress = new FetchProgress(job.onNews)
  const installations = new Installations(source, cache, keeping)
  const resolver = own && !mode.isSamePlatform ? new Resolver({ python: own, parts, installations, signal }) : undefined
  const environment = new JobEnvironment({ spec, mode, parts, layout, source, progress, resolver, signal })
  await Promise.all([
    mode.hasOwnPackages ? undefined : environment.bringMetadata(),
    own || container ? undefined : borrow(layout, environment, parts, version, mode)
  ])

  const python = container ? present(container.node.python, 'an image for a Python job has one') : pythonOf(layout)
  const ownDir = container ? KIT_DIR : import.meta.dirname
  if (!ready.has(layout)) {
    if (own) writeVenv(layout, own, false)
    writeLaunchers(layout, parts, python, ownDir, mode)
    ready.add(layout)
  }
  const installer = { command: own?.command ?? python, version, env: own ? {} : librariesIn(layout.dir, process.env) }
  await layOwnPackages(layout, { steps: installs, python: installer, installations, progress, signal })
  const answer: JobEnvironment['answer'] = ask =>
    environment.answer(ask).catch((error: unknown) => {
      if (!signal.aborted) job.onUnable(messageOf(error))
      throw error
    })
  const { path: socket, restore } = await serveAsks(scratchRoot, mode.inContainer, answer, signal)
  const dir = container ? PACKAGES_DIR : layout.dir
  return {
    program: behind(entrypoint, pythonProgram(python, container ? [] : ['-I'], ownDir)),
    layoutDir: layout.dir,
    environment: { dir, socket: container ? join(SOCKET_DIR, basename(socket)) : socket },
    mounts: container && [{ source: dirname(socket), target: SOCKET_DIR }],
    envAtStart: container ? undefined : given => librariesIn(dir, 'LD_LIBRARY_PATH' in given ? given : process.env),
    fetchedAtMs: () => progress.activeAtMs,
    beforeLoad: restore
  }
}

export async function setUpPython(job: PythonJob, parts: PythonParts): Promise<PythonSetup> {
  const { version, container, signal } = job
  const spec = job.spec.environment
  if (!spec) return withoutEnvironment(job, parts)
  const { environments } = await parts.volumes.forEnvironments()
  const index = await environments.sourceOf(spec, signal).index()
  const isSamePlatform = index.platform === platformTag(container?.node.platform)
  const { ownEnvironment } = job.spec
  const hasOwnPackages = ownEnvironment !== undefined
  const mode = { isSamePlatform, inContainer: container !== undefined, borrowsLibc: false, hasOwnPackages }
  if (container) return inLayout(job, parts, { spec, index, mode })

  const own = await parts.pythons.find(version)
  const withOwn = (): Promise<PythonSetup> => inLayout(job, parts, { spec, index, mode, own })
  const canBorrow = parts.pythons.borrows === index.platform && !ownEnvironment?.isOtherPython
  if (!own && !canBorrow) throw noPython(version)
  const borrowsLibc = canBorrow && (await hasOlderLibc(index))
  const needsClients = !hasOwnPackages && (index.isConda || borrowsLibc)
  const shouldBorrow = canBorrow && (!own || needsClients)
  if (!shouldBorrow) return withOwn()
  try {
    return await inLayout(job, parts, { spec, index, mode: { ...mode, borrowsLibc } })
  } catch (error) {
    if (!own || signal.aborted) throw error
    debug("using this node's own Python %s: %s", version, error)
    return withOwn()
  }
}
