import { encodeCbor } from '../../protocol/cbor.js'
import { type Code, CODE_VERSION } from '../../protocol/code/code.js'
import { currentCall } from '../../protocol/code/current-call.js'
import { contentHash } from '../../protocol/hash.js'
import type { Attachment } from '../../protocol/messages/volume.js'
import { encodeWire } from '../../protocol/values/cells.js'
import { whenBlobsAreRead } from '../../protocol/values/host-objects.js'
import type { AnyFunction, Refs, Wire } from '../../protocol/values/kinds.js'
import { volumesNamedBy } from '../options/attachments.js'
import { stringsOfCode } from '../options/files.js'
import { FunctionReader, originOf } from './functions.js'
import { ENTRY_TRAIL, Graph } from './graph.js'
import type { CaptureHost } from './host.js'
import { ModuleObjects } from './module-objects.js'
import { builtins } from './modules/builtins.js'
import { packageIndex } from './modules/package-index.js'
import { checkPackageSetup } from './modules/package-setup.js'
import { BuiltinPatches } from './patches.js'
import { ScopeReader } from './scope.js'
import { assignCells } from './variables.js'

export interface Captured {
  code: Uint8Array
  refs: Refs
  /** The folders of the packages that the code refers to by index. */
  packageDirs: string[]
  /** Names that the user's code reads from `process.env`. None in a worker, whose maps inherit its `env`. */
  environment: string[]
  /** Whether the function can tell which input it has by more than its content. */
  usesCurrentCall: boolean
  /** Undefined if the function can reach no volume. */
  volumes: Attachment[] | undefined
  /** Those in its source and among what it captures, which may name files. */
  strings(): string[]
  /** The code without where in which file it stands, for matching a checkpoint. Takes a moment for large data. */
  fingerprint(): string
}

function attempt(
  fn: object,
  host: CaptureHost,
  inputsExist: boolean,
  inputPackages: string[],
  inputPrototypes: object[]
): Captured | Promise<Captured> {
  builtins.refresh()
  packageIndex.refresh()
  const graph = new Graph([...(host.packageDirs ?? [])])
  const modules = new ModuleObjects(graph)
  const functions = new FunctionReader(graph, new ScopeReader(graph, modules), host)
  graph.readers = {
    readFunction: (found, id) => functions.read(found as AnyFunction, id),
    isModule: object => modules.isModule(object),
    readWhole: object => modules.addWhole(object, graph.trail),
    originOf
  }
  const entry = graph.addValue(ENTRY_TRAIL, () => fn)
  for (const prototype of inputPrototypes) graph.addValue('the class of an input', () => prototype)

  const finish = (): Captured => {
    const analyses = functions.shipped.map(shipped => shipped.analysis)
    for (const dir of inputPackages) if (!graph.packageDirs.includes(dir)) graph.packageDirs.push(dir)
    const preload = host.preload ?? checkPackageSetup(graph.packageDirs, analyses).map(module => graph.sourceOf(module))
    const cells = assignCells(graph.slots)
    modules.finish()
    const code: Code = {
      version: CODE_VERSION,
      entry,
      units: functions.finish(),
      refs: graph.refs,
      cells,
      preload,
      steps: graph.stepChunks
    }
    let bytes!: Uint8Array
    graph.within('the data that the function captures', () => (bytes = encodeWire(code as unknown as Wire)))
    graph.close(inputsExist)
    return {
      code: bytes,
      refs: graph,
      packageDirs: graph.packageDirs,
      environment: host.packageDirs ? [] : [...new Set(analyses.flatMap(analysis => [...analysis.environment]))],
      usesCurrentCall:
        graph.knownId(currentCall) !== undefined || code.units.some(unit => unit.source.includes('currentCall')),
      volumes: volumesNamedBy(graph.handles, code, bytes),
      strings: () => stringsOfCode(code),
      fingerprint: () =>
        contentHash(
          encodeCbor({
            ...code,
            units: code.units.map(({ source, strict, names, meta }) => [source, strict, names, meta])
          })
        )
    }
  }
  const patches = new BuiltinPatches(graph)
  const proceed = (): Captured | Promise<Captured> =>
    graph.drain()?.then(proceed) ??
    (patches.addThoseUsedBy(functions.shipped.map(shipped => shipped.analysis)) ? proceed() : finish())
  return proceed()
}

/**
 * Takes a function with all that it reaches, as it is at this moment. Only what lies behind an `import()`, or inside
 * an ES module of a package, is read later. Throws a `SerializationError` that names what cannot travel.
 * `inputPackages` are the folders of packages that only its inputs need, and `inputPrototypes` are taken as if it
 * mentioned their classes.
 */
export function capture(
  fn: object,
  host: CaptureHost,
  inputsExist: boolean,
  inputPackages: string[] = [],
  inputPrototypes: object[] = []
): Captured | Promise<Captured> {
  return whenBlobsAreRead(() => attempt(fn, host, inputsExist, inputPackages, inputPrototypes))
}
