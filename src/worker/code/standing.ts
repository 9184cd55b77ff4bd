// What set-up has done to this process's packages. It outlasts the job, so the next one must ask for the same.
import type { Deed, Operands, Weight } from '../../protocol/code/setup.js'

/** Such a call replaces a value, so making it again changes nothing, or undoes what a function has changed. */
const SETS = /^(set([A-Z]\w*)?|config|configure|locale|seed)$/
const MAX_DEPTH = 8

/** Wrapped, since a result may be a promise or have a `then`. */
export interface Made {
  result: unknown
}

interface Change extends Made {
  /** Its operands, laid flat: data by value, and what belongs to packages by identity. */
  terms: unknown[]
}

/** In the order in which they were made. */
const changes: Change[] = []
/** What steps have returned for jobs so far. One that is returned again belongs to its package. */
const returned = new WeakSet<object>()
let hasServed = false

const isReference = (value: unknown): value is object => Object(value) === value

/** What a job's code says of a value. */
export interface Origins {
  isExport(value: object): boolean
  /** For a function of the user's that has no state. */
  sourceOf(value: object): string | undefined
}

/** The node then gives the job a new worker. */
class Unfit extends Error {
  constructor() {
    super('this worker’s packages have been set up for another job')
  }
}

/** One job's set-up, beside what earlier jobs have left standing. */
export class StandingSetup {
  /** False once the job has done to a package what a later job could neither share nor do again. */
  isShareable = true
  readonly #isUsed = hasServed
  /** What this job's steps have made, with the members that they have read of that. */
  readonly #own = new Set<unknown>()
  /** The results of all other steps. */
  readonly #ofPackages = new Set<unknown>()
  /** How many of `changes` this job has asked for. */
  #count = 0

  constructor(private readonly origins: Origins) {}

  /** Runs `perform`, unless the step's work is standing. */
  async take(how: Deed, weight: Weight, operands: Operands, perform: () => Promise<Made>): Promise<Made> {
    const [target] = operands
    const isOnOwn = this.#own.has(target)
    const isRead = how === 'get' || how === 'interop'
    const isMaking = weight === 'makes' && (how === 'call' || how === 'new')
    if (how === 'decorate') this.spoil()
    if (!isOnOwn && !isRead && !isMaking) return this.#change(how, operands, perform)
    const { result } = await perform()
    if (!isReference(result)) return { result }
    const hasConfiguredPackage = !isOnOwn && !isRead && result === target
    if (hasConfiguredPackage) this.spoil()
    const isNew = isOnOwn || (isMaking && !returned.has(result))
    if (isNew) this.#own.add(result)
    else this.#ofPackages.add(result)
    if (isMaking) returned.add(result)
    return { result }
  }

  noteModule(exports: unknown): void {
    this.#ofPackages.add(exports)
  }

  /** Throws in a worker that has repeated set-up before, where the outcome may not be what a new worker gives. */
  spoil(): void {
    if (this.#isUsed) throw new Unfit()
    this.isShareable = false
  }

  /** Throws if the packages have a change that this job has not asked for. */
  finish(): void {
    if (this.#count < changes.length) throw new Unfit()
    hasServed ||= this.#own.size + this.#ofPackages.size + this.#count > 0
  }

  async #change(how: Deed, operands: Operands, perform: () => Promise<Made>): Promise<Made> {
    const [target, key, args] = operands
    const terms = [how, target, key]
    const isComparable = this.#layFlat(args, terms, 0)
    // An object that was made before this change would be made after it next time.
    const isInOrder = this.#own.size === 0
    if (!isInOrder || !(isComparable || how === 'set')) this.spoil()
    const standing = changes[this.#count]
    const isSame = (term: unknown, at: number): boolean => Object.is(term, terms[at])
    if (standing && !(standing.terms.length === terms.length && standing.terms.every(isSame))) throw new Unfit()
    const isRepeatable = how === 'set' || how === 'delete' || (typeof key === 'string' && SETS.test(key))
    const { result } = standing && !isRepeatable ? standing : await perform()
    changes[this.#count] = { terms, result }
    this.#count++
    this.#ofPackages.add(result)
    return { result }
  }

  /** Returns false at a value that no other job can have the like of. */
  #layFlat(value: unknown, terms: unknown[], depth: number): boolean {
    const isShared = !isReference(value) || this.#ofPackages.has(value) || this.origins.isExport(value)
    if (isShared) {
      terms.push(value)
      return true
    }
    if (typeof value === 'function') {
      const source = this.origins.sourceOf(value)
      terms.push(Function, source)
      return source !== undefined
    }
    const prototype: unknown = Object.getPrototypeOf(value)
    const isPlain = prototype === Object.prototype || prototype === Array.prototype
    if (!isPlain || depth === MAX_DEPTH) return false
    const keys = Reflect.ownKeys(value)
    terms.push(prototype, keys.length, ...keys)
    return keys.every(key => {
      const property = Object.getOwnPropertyDescriptor(value, key)!
      return 'value' in property && this.#layFlat(property.value, terms, depth + 1)
    })
  }
}
