// Captures a function together with what its inputs need.
import { debugFor } from '../../base/debug.js'
import { NamedRefs } from '../../protocol/code/named-refs.js'
import { SerializationError } from '../../protocol/errors.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { capture, type Captured } from '../capture/capture.js'
import type { CaptureHost } from '../capture/host.js'
import { InputSurvey } from './input-packages.js'
import { findAmong, idOfPackage } from './installed.js'
import { InstalledNames } from './names.js'

const debug = debugFor('client')

/** A script that makes a class for each input would otherwise send code without end. */
const MAX_INPUT_CLASSES = 64

/** What a job has only for its inputs. */
export interface InputNeeds {
  /** Their folders. */
  packages: string[]
  /** Of classes that a package made on request, which travel as captured ones do. */
  prototypes: object[]
}

const NO_NEEDS: InputNeeds = { packages: [], prototypes: [] }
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
  return then(capture(fn, host, inputsExist, needs.packages, needs.prototypes), captured => {
    const reach = { dirs: captured.packageDirs, isWorker: isInWorker(host), isLenient: false }
    const refs = new NamedRefs(captured.refs, { packages: () => new InstalledNames(reach), keepsBytes: true })
    return { ...captured, refs, ownRefs: captured.refs, needs }
  })
}

/** Undefined if the code has all that the survey found. */
function lackedBy(host: CaptureHost, code: JobCode, { found, unnamed }: InputSurvey): InputNeeds | undefined {
  const hasNoRef = (thing: object): boolean => code.ownRefs.idOf(thing) === undefined
  const isAbsent = (dir: string): boolean =>
    !code.packageDirs.includes(dir) && findAmong(code.packageDirs, idOfPackage(dir)) === undefined
  const dirs = new Set([...found].flatMap(([thing, dir]) => (hasNoRef(thing) ? dir : [])))
  const packages = isInWorker(host) ? [] : [...dirs].filter(isAbsent).sort()
  const taken = code.needs.prototypes
  const isUntried = (prototype: object): boolean => !uncapturable.has(prototype) && !taken.includes(prototype)
  const untried = [...unnamed].filter(prototype => hasNoRef(prototype) && isUntried(prototype))
  const prototypes = untried.slice(0, MAX_INPUT_CLASSES - taken.length)
  return packages.length + prototypes.length > 0 ? { packages, prototypes } : undefined
}

/** A class that cannot be captured is left out, so that only the inputs of that class are refused. */
function captureWithMore(terms: CaptureTerms, code: JobCode, more: InputNeeds): Awaitable<JobCode> {
  const packages = [...code.needs.packages, ...more.packages]
  const withoutClasses = (error: unknown): Awaitable<JobCode> => {
    if (more.prototypes.length === 0 || !(error instanceof SerializationError)) throw error
    debug('cannot capture the class of an input: %s', error)
    for (const prototype of more.prototypes) uncapturable.add(prototype)
    return more.packages.length > 0 ? captureWith(terms, { ...code.needs, packages }) : code
  }
  try {
    const wider = captureWith(terms, { packages, prototypes: [...code.needs.prototypes, ...more.prototypes] })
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
  return then(captureWith(terms, { packages, prototypes: [] }), code => {
    const mayHideMore = survey.hasOwnInstances && code.ownRefs.hasHiddenState?.() === true
    const more = lackedBy(terms.host, code, mayHideMore ? new InputSurvey(inputs, code.ownRefs) : survey)
    if (more) return captureWithMore(terms, code, more)
    // A checkpoint is good for one list of packages, which inputs that the function's refs cover must not change.
    const isCovered = [...survey.found.keys()].every(thing => code.ownRefs.idOf(thing) !== undefined)
    const mayHaveGrown = packages.includes(code.packageDirs.at(-1) ?? '') && code.packageDirs.length > 1
    return isCovered && mayHaveGrown ? captureWith(terms) : code
  })
}
