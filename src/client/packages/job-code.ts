// Captures a function together with what its inputs need.
import { debugFor } from '../../base/debug.js'
import { NamedRefs } from '../../protocol/code/named-refs.js'
import { SerializationError } from '../../protocol/errors.js'
import { ValueEncoder } from '../../protocol/values/encode.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { capture, type Captured } from '../capture/capture.js'
import type { CaptureHost } from '../capture/host.js'
import { InputSurvey, MAX_INPUT_ROOTS } from './input-packages.js'
import { findAmong, idOfPackage } from './installed.js'
import { InstalledNames } from './names.js'

const debug = debugFor('client')

/** What a job has only for its inputs. */
export interface InputNeeds {
  /** Their folders. */
  packages: string[]
  /** What travels only as captured values do: the prototypes of classes that a package made on request, and its objects that cannot be copied. */
  roots: object[]
}

const NO_NEEDS: InputNeeds = { packages: [], roots: [] }
const uncapturable = new WeakSet<object>()

export interface JobCode extends Captured {
  /** What the capture itself knows by number. `refs` wraps them. */
  ownRefs: Refs
  needs: InputNeeds
}

export interface CaptureTerms {
  fn: object
  host: CaptureHost
  inputsExist: boolean
}

type Awaitable<T> = T | Promise<T>

const then = <T, U>(value: Awaitable<T>, next: (value: T) => Awaitable<U>): Awaitable<U> =>
  value instanceof Promise ? value.then(next) : next(value)

/** A worker passes on all the packages of its job, and has no more to give. */
const isInWorker = (host: CaptureHost): boolean => host.packageDirs !== undefined

/** For the inputs of a deployment, whose code and packages the caller does not know. */
export function refsWithoutCode(): Refs {
  const reach = { dirs: undefined, isWorker: false, isLenient: false }
  return new NamedRefs(undefined, { packages: () => new InstalledNames(reach) })
}

export function captureWith({ fn, host, inputsExist }: CaptureTerms, needs = NO_NEEDS): Awaitable<JobCode> {
  return then(capture(fn, host, inputsExist, needs.packages, needs.roots), captured => {
    const reach = { dirs: captured.packageDirs, isWorker: isInWorker(host), isLenient: false }
    const refs = new NamedRefs(captured.refs, { packages: () => new InstalledNames(reach), keepsBytes: true })
    return { ...captured, refs, ownRefs: captured.refs, needs }
  })
}

const copyable = new WeakSet<object>()

/** One instance speaks for its class. */
function isRefused([prototype, instances]: [object, object[]], refs: Refs): boolean {
  const sample = instances.find(instance => refs.idOf(instance) === undefined)
  if (!sample || copyable.has(prototype)) return false
  try {
    new ValueEncoder('data', refs).encode(sample)
    copyable.add(prototype)
    return false
  } catch (error) {
    debug('an input cannot be copied, and may still be made again: %s', error)
    return error instanceof Refusal
  }
}

/** Undefined if the code has all that the survey found. */
function lackedBy(
  host: CaptureHost,
  code: JobCode,
  { found, unnamed, instances }: InputSurvey
): InputNeeds | undefined {
  const hasNoRef = (thing: object): boolean => code.ownRefs.idOf(thing) === undefined
  const isAbsent = (dir: string): boolean =>
    !code.packageDirs.includes(dir) && findAmong(code.packageDirs, idOfPackage(dir)) === undefined
  const dirs = new Set([...found].flatMap(([thing, dir]) => (hasNoRef(thing) ? dir : [])))
  const packages = isInWorker(host) ? [] : [...dirs].filter(isAbsent).sort()
  const taken = code.needs.roots
  const isUntried = (root: object): boolean => !uncapturable.has(root) && !taken.includes(root)
  const lacksClass = packages.length > 0 || [...unnamed].some(root => hasNoRef(root) && isUntried(root))
  const uncopied = lacksClass
    ? []
    : [...instances].filter(entry => isRefused(entry, code.refs)).flatMap(([, all]) => all)
  const untried = [...unnamed, ...uncopied].filter(root => hasNoRef(root) && isUntried(root))
  const roots = untried.slice(0, MAX_INPUT_ROOTS - taken.length)
  return packages.length + roots.length > 0 ? { packages, roots } : undefined
}

/** A class that cannot be captured is left out, so that only the inputs of that class are refused. */
function captureWithMore(terms: CaptureTerms, code: JobCode, more: InputNeeds): Awaitable<JobCode> {
  const packages = [...code.needs.packages, ...more.packages]
  const withoutClasses = (error: unknown): Awaitable<JobCode> => {
    if (more.roots.length === 0 || !(error instanceof SerializationError)) throw error
    debug('cannot capture the class of an input: %s', error)
    for (const root of more.roots) uncapturable.add(root)
    return more.packages.length > 0 ? captureWith(terms, { ...code.needs, packages }) : code
  }
  try {
    const wider = captureWith(terms, { packages, roots: [...code.needs.roots, ...more.roots] })
    return wider instanceof Promise ? wider.catch(withoutClasses) : wider
  } catch (error) {
    return withoutClasses(error)
  }
}

/** `code` itself, unless these inputs need more than it has. */
export function widened(terms: CaptureTerms, code: JobCode, inputs: unknown): Awaitable<JobCode> {
  const more = lackedBy(terms.host, code, new InputSurvey(inputs, code.ownRefs))
  return more ? captureWithMore(terms, code, more) : code
}

/** `inputs` is any value that holds the inputs which exist already. Nothing is awaited before the capture. */
export function captureFor(terms: CaptureTerms, inputs: unknown): Awaitable<JobCode> {
  const survey = new InputSurvey(inputs)
  const packages = isInWorker(terms.host) ? [] : [...new Set(survey.found.values())].sort()
  return then(captureWith(terms, { packages, roots: [] }), code => {
    const mayHideMore = survey.hasOwnInstances && code.ownRefs.hasHiddenState?.() === true
    const more = lackedBy(terms.host, code, mayHideMore ? new InputSurvey(inputs, code.ownRefs) : survey)
    if (more) return captureWithMore(terms, code, more)
    // A checkpoint is good for one list of packages, which inputs that the function's refs cover must not change.
    const isCovered = [...survey.found.keys()].every(thing => code.ownRefs.idOf(thing) !== undefined)
    const mayHaveGrown = packages.includes(code.packageDirs.at(-1) ?? '') && code.packageDirs.length > 1
    return isCovered && mayHaveGrown ? captureWith(terms) : code
  })
}
