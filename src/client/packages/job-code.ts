// Captures a function together with the packages that its inputs need.
import { NamedRefs } from '../../protocol/code/named-refs.js'
import type { Refs } from '../../protocol/values/kinds.js'
import { capture, type Captured } from '../capture/capture.js'
import type { CaptureHost } from '../capture/host.js'
import { InputSurvey } from './input-packages.js'
import { findAmong, idOfPackage } from './installed.js'
import { InstalledNames } from './names.js'

export interface JobCode extends Captured {
  /** What the capture itself knows by number. `refs` wraps them. */
  ownRefs: Refs
  /** The folders of the packages that it has only for its inputs. */
  inputPackages: string[]
}

export interface CaptureTerms {
  fn: object
  host: CaptureHost
  inputsExist: boolean
}

type Awaitable<T> = T | Promise<T>

const then = <T, U>(value: Awaitable<T>, next: (value: T) => Awaitable<U>): Awaitable<U> =>
  value instanceof Promise ? value.then(next) : next(value)

/** For the inputs of a deployment, whose code and packages the caller does not know. */
export function refsWithoutCode(): Refs {
  const reach = { dirs: undefined, isWorker: false, isLenient: false }
  return new NamedRefs(undefined, { packages: () => new InstalledNames(reach) })
}

export function captureWith({ fn, host, inputsExist }: CaptureTerms, inputPackages: string[]): Awaitable<JobCode> {
  return then(capture(fn, host, inputsExist, inputPackages), captured => {
    const reach = { dirs: captured.packageDirs, isWorker: host.packageDirs !== undefined, isLenient: false }
    const refs = new NamedRefs(captured.refs, { packages: () => new InstalledNames(reach), keepsBytes: true })
    return { ...captured, refs, ownRefs: captured.refs, inputPackages }
  })
}

function lackedBy(code: JobCode, { found }: InputSurvey): string[] {
  const dirs = [...found].flatMap(([thing, dir]) => (code.ownRefs.idOf(thing) === undefined ? dir : []))
  return [...new Set(dirs)].filter(dir => !code.packageDirs.includes(dir)).sort()
}

/** The packages that these inputs need and that code has not got. A worker has no more to give. */
export function packagesLacking(code: JobCode, host: CaptureHost, inputs: unknown): string[] {
  if (host.packageDirs) return []
  const dirs = lackedBy(code, new InputSurvey(inputs, code.ownRefs))
  return dirs.filter(dir => findAmong(code.packageDirs, idOfPackage(dir)) === undefined)
}

/** `inputs` is any value that holds the inputs which exist already. Nothing is awaited before the capture. */
export function captureFor(terms: CaptureTerms, inputs: unknown): Awaitable<JobCode> {
  if (terms.host.packageDirs) return captureWith(terms, [])
  const survey = new InputSurvey(inputs)
  const dirs = [...new Set(survey.found.values())].sort()
  return then(captureWith(terms, dirs), code => {
    const mayHideMore = survey.hasOwnInstances && code.ownRefs.hasHiddenState?.() === true
    const more = mayHideMore ? packagesLacking(code, terms.host, inputs) : []
    if (more.length > 0) return captureWith(terms, [...dirs, ...more])
    // A checkpoint is good for one list of packages, which inputs that the function's refs cover must not change.
    const isCovered = [...survey.found.keys()].every(thing => code.ownRefs.idOf(thing) !== undefined)
    const mayHaveGrown = dirs.includes(code.packageDirs.at(-1) ?? '') && code.packageDirs.length > 1
    return isCovered && mayHaveGrown ? captureWith(terms, []) : code
  })
}
