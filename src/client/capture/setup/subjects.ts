// What each operation of a trace acts on, and what it is for.
import type { Heap } from '../trace/heap.js'
import { Lazy, literalOf, Operation } from '../trace/values.js'
import { isGetter, type Purpose, purposeOf } from './verbs.js'

export const isResult = ({ how }: Operation): boolean => how === 'call' || how === 'new'

/** The operation and those that it is called on, down to a load, a patch or a value of the user's. */
export function chainOf(start: Operation): Operation[] {
  const chain = [start]
  for (const { target } of chain) if (target instanceof Operation) chain.push(target)
  return chain
}

/** Where an expression such as `a.b().c` starts from: a load, a patch, or a result that a variable holds. */
export function subjectOf(start: Operation): Operation {
  const chain = chainOf(start)
  // What `getSettings()` gives is still the package's.
  return chain.find(link => isResult(link) && link.isKept && !isGetter(link.verb)) ?? chain.at(-1)!
}

/** The folder of the package whose function an operation calls. */
export function packageBehind(start: Operation): string | undefined {
  const first = chainOf(start).at(-1)!
  return first.module?.dir ?? first.patchedBy
}

/** An operation that may have changed a package, or an object that one made. */
export interface Action {
  operation: Operation
  purpose: Purpose
  /** A worker is to repeat it, if it surely ran. */
  isSetUp: boolean
  /** What it is called on. Undefined for `Object.assign` and its kin. */
  subject: Operation | undefined
  /** What it is given, as a plug-in is given what it extends. */
  objects: Operation[]
}

/** A chain such as `a.use(b).init(c)` has the purpose of all its calls. */
function purposeOfChain(operation: Operation, subject: Operation | undefined, heap: Heap): Purpose {
  const isOnPackage = subject !== undefined && !isResult(subject)
  const purposeOfLink = (link: Operation): Purpose => {
    const [first, ...rest] = link.args
    const isData = first instanceof Lazy || (heap.isOwn(first) && !literalOf(first))
    return purposeOf(link, isOnPackage, isOnPackage && rest.length > 0 && isData)
  }
  const chain = chainOf(operation)
  const calls = chain.slice(1, subject && chain.indexOf(subject)).filter(isResult)
  const purposes = calls.map(purposeOfLink)
  const own = purposeOfLink(operation)
  if (operation.how === 'decorate') return own
  // As in `moment().add(1, 'day')`. It may also be the package's own, as in `program.option(…).option(…)`.
  const isOnNewObject = isOnPackage && calls.some((link, at) => purposes[at] === 'use' && !isGetter(link.verb))
  if (purposes.includes('effect')) return 'effect'
  if (!isOnNewObject || own === 'use' || own === 'effect') return own
  return operation.isStatement ? 'guess' : 'use'
}

export function actionsOf(heap: Heap): Action[] {
  return heap.operations
    .filter(({ how }) => how !== 'load' && how !== 'get' && how !== 'interop')
    .map(operation => {
      const subject = operation.target instanceof Operation ? subjectOf(operation.target) : undefined
      const purpose = purposeOfChain(operation, subject, heap)
      const given = subject ? operation.args : operation.args.slice(0, 1)
      const objects = given.filter(value => value instanceof Operation).map(subjectOf)
      return { operation, purpose, isSetUp: purpose === 'set-up' || purpose === 'guess', subject, objects }
    })
}

/** A call whose result nothing takes is there to change something. */
export const mayChange = ({ isSetUp, purpose, operation }: Action): boolean =>
  isSetUp || (purpose === 'use' && operation.isStatement)
