// How a value was reached, and what to tell the user if it cannot travel.
import { types } from 'node:util'
import { installedName } from '../../machine/package-dirs.js'
import { offerPerWorker } from '../../protocol/code/setup.js'
import { Refusal, stepTo } from '../../protocol/values/refusal.js'
import { isReference } from './modules/builtins.js'

export const ENTRY_TRAIL = 'the function'
export const NO_MAKER = 'the statement that made it cannot be found'

export interface UsersVariable {
  name: string
  value: unknown
  /** The file and line of its declaration. */
  place(): string
}

export interface Route {
  /** The variables that hold the user's functions on the way. */
  via: string[]
  /** The last of the user's own. */
  variable?: UsersVariable
  /** The folder of the package whose functions are being read. */
  insidePackage?: string
  /** The part of the set-up that needs the value, if the function itself does not. */
  owner?: object
}

/** What is known of an object that a package made. */
export interface Making {
  dir: string | undefined
  /** Why it is not made again. */
  obstacle?: string
}

/** Takes out what compilers make of imports, as in `(0, import_zod.string)()`. */
export function asWritten(source: string): string {
  return source
    .replace(/\(0, ?([\w$.]+)\)/g, '$1')
    .replace(/\b(?:import_([\w$]+?)\d*|([\w$]+)_\d)\.default\b/g, '$1$2')
    .replace(/\b(import_[\w$]+|[\w$]+_\d|__vi(te_ssr)?_import_\d+__)\./g, '')
}

export const labelOf = (variable: UsersVariable | undefined): string =>
  variable ? `${asWritten(variable.name)} (${variable.place()})` : ENTRY_TRAIL

function memberAt(object: object, path: string): [step: string, value: unknown] | undefined {
  const index = /^\[(\d+)\]/.exec(path)?.[1]
  const startsPath = (key: string): boolean =>
    path.startsWith(stepTo(key)) && !/^[\w$]/.test(path.slice(stepTo(key).length))
  const key = index ?? Object.getOwnPropertyNames(object).find(startsPath)
  return key === undefined ? undefined : [stepTo(key), Object.getOwnPropertyDescriptor(object, key)?.value]
}

/** The start of `path`, up to the first object on it that a package made. */
function cutAtPackage(
  root: unknown,
  path: string,
  makingOf: (object: object) => Making | undefined
): [path: string, making: Making] | undefined {
  let walked = ''
  let value = root
  while (isReference(value)) {
    const making = makingOf(value)
    if (making) return [walked, making]
    const member = types.isProxy(value) ? undefined : memberAt(value, path.slice(walked.length))
    if (!member) return undefined
    walked += member[0]
    value = member[1]
  }
  return undefined
}

function describeMade({ dir, obstacle }: Making): string {
  const maker = dir ? `the package ${installedName(dir)}` : 'a package'
  const reason = obstacle ?? NO_MAKER
  return `made by ${maker} with parts that cannot be copied, and a worker cannot make it again, because ${reason}`
}

/** `root` is the value that `trail` names. */
export function explain(
  refusal: Refusal,
  { trail, root }: { trail: string; root: unknown },
  { via, variable, insidePackage }: Route,
  makingOf: (object: object) => Making | undefined
): Error {
  const name = asWritten(insidePackage ? (variable?.name ?? ENTRY_TRAIL) : trail)
  const verb = variable?.name === 'this' ? 'used' : 'declared'
  const place = variable ? `${asWritten(variable.name)} is ${verb} at ${variable.place()}. ` : ''
  const offer = offerPerWorker(/^(?!this$)[\w$]+$/.test(name) ? name : undefined)
  const insideOf =
    insidePackage && ((isReference(variable?.value) && makingOf(variable.value)) || { dir: insidePackage })
  const cut = insideOf ? (['', insideOf] as const) : cutAtPackage(root, refusal.path, makingOf)
  const told = new Refusal(refusal.what, variable ? `${refusal.remedy}\n${place}${offer}` : refusal.remedy)
  told.path = refusal.path
  const isAboutWhole = refusal instanceof TooLarge || (types.isPromise(root) && !insidePackage)
  if (isAboutWhole) told.path = ''
  if (isAboutWhole || !cut) return told.toError(name, via.map(asWritten))
  const ofPackage = new Refusal(describeMade(cut[1]), place + offer)
  ofPackage.path = cut[0]
  return ofPackage.toError(name, via.map(asWritten))
}

export class TooLarge extends Refusal {
  constructor(limit: number, what: string) {
    super(`too large, with more than ${limit} ${what} in it`, 'Create it inside the function.')
  }
}
