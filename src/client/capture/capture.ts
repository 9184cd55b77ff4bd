import { encodeCbor } from '../../protocol/cbor.js'
import { type Code, CODE_VERSIONS, type ModuleSource } from '../../protocol/code/code.js'
import { currentCall } from '../../protocol/code/current-call.js'
import { installedName } from '../../machine/package-dirs.js'
import { contentHash } from '../../protocol/hash.js'
import type { Attachment } from '../../protocol/messages/volume.js'
import { encodeWire } from '../../protocol/values/cells.js'
import { whenBlobsAreRead } from '../../protocol/values/host-objects.js'
import type { AnyFunction, Refs, Wire } from '../../protocol/values/kinds.js'
import { volumesNamedBy } from '../options/attachments.js'
import { stringsOfCode } from '../options/files.js'
import { FunctionReader } from './functions.js'
import { copiedGenerators } from './generators.js'
import { Graph } from './graph.js'
import type { CaptureHost } from './host.js'
import { ModuleObjects } from './module-objects.js'
import { bareImportsIn } from './modules/bare-imports.js'
import { builtins } from './modules/builtins.js'
import { packageIndex } from './modules/package-index.js'
import { originOf } from './origins.js'
import { BuiltinPatches } from './patches.js'
import { ENTRY_TRAIL } from './route.js'
import { ScopeReader } from './scope.js'
import { Inquiry, SetupReader, START_OVER } from './setup/reader.js'
import { SetupReplay } from './setup/replay.js'
import { SetupWatch } from './setup/watch.js'
import type { Analysis } from './source/analysis.js'
import { userScripts } from './source/scripts.js'
import { assignCells } from './variables.js'

export interface Captured {
  code: Uint8Array
  refs: Refs
  /** The folders of the packages that the code refers to by index. */
  packageDirs: string[]
  /** Whether the function can tell which input it has by more than its content. */
  usesCurrentCall: boolean
  /** Undefined if the function can reach no volume. */
  volumes: Attachment[] | undefined
  /** Whether workers repeat some of what the script has done with packages, and whether that surely changes one. */
  setup: 'none' | 'keeps-packages' | 'changes-packages'
  /** Whole sentences on what stays behind. */
  notices: string[]
  /** The user's names for the random generators that travel. */
  generators: string[]
  /** Those in its source and among what it captures, which may name files. */
  strings(): string[]
  /** The code without where in which file it stands, for matching a checkpoint. Takes a moment for large data. */
  fingerprint(): string
}

interface Order {
  fn: object
  host: CaptureHost
  inputsExist: boolean
  inputPackages: string[]
  inputRoots: object[]
}

/** The modules that the script loads only to extend a package that travels. */
function preloadFor(graph: Graph, shipped: Analysis[]): ModuleSource[] {
  const dirs = graph.packageDirs
  if (dirs.length === 0) return []
  const names = dirs.map(installedName)
  const candidates = new Set([...shipped.map(analysis => analysis.script), ...userScripts()])
  return [...candidates]
    .filter(script => script.isUsers && names.some(name => script.source.includes(name)))
    .flatMap(bareImportsIn)
    .filter(module => dirs.includes(module.dir))
    .map(module => graph.sourceOf(module))
}

function fingerprintOf(code: Code, keyedChunks: number | undefined): string {
  const units = code.units.map(({ source, strict, names, meta }) => [source, strict, names, meta])
  if (!code.setup) return contentHash(encodeCbor({ ...code, units }))
  const setup = [code.setup.first, code.setup.steps.map(step => ({ ...step, about: '' }))]
  return contentHash(encodeCbor({ ...code, units, setup, steps: code.steps.slice(0, keyedChunks) }))
}

function setupReaderFor(graph: Graph, patches: BuiltinPatches, order: Order, inquiry?: Inquiry): SetupReader {
  const { fn, host, inputPackages } = order
  if (!inquiry) return new SetupReader()
  if (inquiry.depth === 'copying') return new SetupWatch(graph, patches, host, inquiry, inputPackages)
  return new SetupReplay(graph, patches, host, inquiry, inputPackages, fn)
}

/** Without an inquiry, all is copied, whatever the script has set up. */
function read(order: Order, inquiry?: Inquiry): Captured | Promise<Captured> {
  const { fn, host, inputsExist, inputPackages, inputRoots } = order
  builtins.refresh()
  packageIndex.refresh()
  const graph = new Graph([...(host.packageDirs ?? [])])
  const modules = new ModuleObjects(graph)
  const functions = new FunctionReader(graph, new ScopeReader(graph, modules), host)
  const patches = new BuiltinPatches()
  graph.readers = {
    readFunction: (found, id) => functions.read(found as AnyFunction, id),
    isModule: object => modules.isModule(object),
    readWhole: object => modules.addWhole(object, graph.trail),
    originOf
  }
  const setupReader = setupReaderFor(graph, patches, order, inquiry)
  graph.setup = setupReader
  const entry = graph.addValue(ENTRY_TRAIL, () => fn)
  for (const root of inputRoots) graph.addValue('an input', () => root)
  const shipped = (): Analysis[] => functions.shipped.map(({ analysis }) => analysis)

  const finish = (): Captured => {
    const analyses = shipped()
    const { setup, notices, generators, keyedChunks, changesPackages } = setupReader.finish()
    for (const dir of inputPackages) if (!graph.packageDirs.includes(dir)) graph.packageDirs.push(dir)
    const preload = host.preload ?? preloadFor(graph, analyses)
    const cells = assignCells(graph.slots)
    modules.finish()
    const code: Code = {
      version: setup ? CODE_VERSIONS.withSetup : CODE_VERSIONS.plain,
      entry,
      units: functions.finish(),
      refs: graph.refs,
      cells,
      preload,
      steps: graph.stepChunks,
      ...(setup && { setup })
    }
    let bytes!: Uint8Array
    graph.within('the data that the function captures', () => (bytes = encodeWire(code as unknown as Wire)))
    graph.close(inputsExist)
    return {
      code: bytes,
      refs: graph,
      packageDirs: graph.packageDirs,
      usesCurrentCall:
        graph.knownId(currentCall) !== undefined || code.units.some(unit => unit.source.includes('currentCall')),
      volumes: volumesNamedBy(graph.handles, code, bytes),
      setup: !setup ? 'none' : changesPackages ? 'changes-packages' : 'keeps-packages',
      notices,
      generators: [...new Set([...generators, ...copiedGenerators(functions.shipped, graph.firstInstances.values())])],
      strings: () => stringsOfCode(code),
      fingerprint: () => fingerprintOf(code, keyedChunks)
    }
  }
  const proceed = (): Captured | Promise<Captured> => {
    const waiting = graph.drain()
    if (waiting) {
      setupReader.beforeWaiting?.(shipped())
      return waiting.then(proceed)
    }
    const hasMore = patches.addThoseUsedBy(shipped(), graph) || setupReader.addMore?.(shipped()) === true
    return hasMore ? proceed() : finish()
  }
  return proceed()
}

function readUntilDone(order: Order, inquiry: Inquiry): Captured | Promise<Captured> {
  const again = (error: unknown): Captured | Promise<Captured> => {
    if (error !== START_OVER) throw error
    return readUntilDone(order, inquiry)
  }
  try {
    const captured = read(order, inquiry)
    return captured instanceof Promise ? captured.catch(again) : captured
  } catch (error) {
    return again(error)
  }
}

/**
 * Takes a function with all that it reaches, as it is at this moment. Only what lies behind an `import()`, or inside
 * an ES module of a package, is read later. Throws a `SerializationError` that names what cannot travel.
 * `inputPackages` are the folders of packages that only its inputs need, and `inputRoots` are taken as if it
 * mentioned them.
 */
export function capture(
  fn: object,
  host: CaptureHost,
  inputsExist: boolean,
  inputPackages: string[] = [],
  inputRoots: object[] = []
): Captured | Promise<Captured> {
  const inquiry = new Inquiry()
  const captured = whenBlobsAreRead(() => readUntilDone({ fn, host, inputsExist, inputPackages, inputRoots }, inquiry))
  if (captured instanceof Promise) inquiry.moment.leaveStack()
  return captured
}

/** Copies all that the function reaches and repeats no set-up, which gives the keys of a checkpoint of version 1. */
export function captureByValue(fn: object, host: CaptureHost): Captured | Promise<Captured> {
  return whenBlobsAreRead(() => read({ fn, host, inputsExist: false, inputPackages: [], inputRoots: [] }))
}
