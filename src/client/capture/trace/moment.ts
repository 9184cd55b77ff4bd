// Where the script stands when a function is captured, and what its variables hold.
import type { Variable } from 'eslint-scope'
import type { Node } from 'estree'
import { debugFor } from '../../../base/debug.js'
import { pausedFrames } from '../inspect/frames.js'
import { internalsOf, lookUp } from '../inspect/internals.js'
import type { Analysis } from '../source/analysis.js'
import { covers, isFunctionNode, type Script, startOf } from '../source/scripts.js'
import type { Found } from './values.js'

const debug = debugFor('client')

const MAX_FRAMES = 100

/** A function or module of the user's that is under way, be it waiting at an `await`. */
export interface Frame {
  script: Script
  offset: number
  /** The program, and then each function around `offset`. The last is the one that runs. */
  path: Node[]
}

/** A place from which variables can be read. */
export interface Witness {
  script: Script
  offset: number
  scopes(): object[]
}

function functionsAround(script: Script, offset: number): Node[] {
  return script.nodesAround(offset).filter((node, at) => at === 0 || (isFunctionNode(node) && offset > startOf(node)))
}

function callSites(): NodeJS.CallSite[] {
  const format = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace')
  const { stackTraceLimit } = Error
  const holder: { stack?: unknown } = {}
  try {
    Error.stackTraceLimit = MAX_FRAMES
    Object.defineProperty(Error, 'prepareStackTrace', {
      value: (_: unknown, sites: unknown) => sites,
      configurable: true
    })
    Error.captureStackTrace(holder)
    return Array.isArray(holder.stack) ? (holder.stack as NodeJS.CallSite[]) : []
  } catch (error) {
    debug('cannot read the stack: %s', error)
    return []
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit)
    if (format) Reflect.defineProperty(Error, 'prepareStackTrace', format)
    else Reflect.deleteProperty(Error, 'prepareStackTrace')
  }
}

/** Whether that name means that variable there. */
function isVisible(variable: Variable, { script, offset }: Witness): boolean {
  const isAround = (block: Node): boolean => block.type === 'Program' || covers(block, offset)
  const declaring = script.syntax.scopes.scopes.filter(scope => scope.set.has(variable.name) && isAround(scope.block))
  return declaring.at(-1) === variable.scope
}

export class Moment {
  readonly #witnesses = new Map<object, Witness>()
  #paused: Witness[] | undefined
  /** The caller's frames are gone once the capture has had to wait. */
  #isOnStack = true
  #knownSites: NodeJS.CallSite[] | undefined

  /** Most functions are read without the stack, so it is taken only when needed, or before the capture returns. */
  get #sites(): NodeJS.CallSite[] {
    this.#knownSites ??= callSites()
    return this.#knownSites
  }

  leaveStack(): void {
    this.#knownSites ??= callSites()
    this.#isOnStack = false
  }

  /** Outermost first. */
  framesIn(scripts: Script[]): Frame[] {
    return this.#sites.toReversed().flatMap(site => {
      const script = scripts.findLast(({ parsed }) => parsed.hash === site.getScriptHash())
      const offset = site.getPosition()
      return script?.isReadable ? [{ script, offset, path: functionsAround(script, offset) }] : []
    })
  }

  /** Files of the user's in which a function is under way. */
  get files(): string[] {
    return this.#sites.flatMap(site => site.getFileName() ?? []).filter(file => !/^node:|node_modules/.test(file))
  }

  addWitness(fn: object, { script, start }: Analysis): void {
    if (!script.isUsers || this.#witnesses.has(fn)) return
    let scopes: object[] | undefined
    this.#witnesses.set(fn, { script, offset: start, scopes: () => (scopes ??= internalsOf(fn).scopes) })
  }

  /** Pausing is slow, and only the way to a variable that no function uses, so it comes last. */
  valueOf(variable: Variable, script: Script): Found {
    const from = (witnesses: Iterable<Witness>): Found => {
      for (const witness of witnesses) {
        const lookup =
          witness.script === script && isVisible(variable, witness) && lookUp(witness.scopes(), variable.name)
        if (lookup && lookup.found) return lookup
      }
      return undefined
    }
    const isInFrame = this.#isOnStack && this.#sites.some(site => site.getScriptHash() === script.parsed.hash)
    const isShared = variable.references.some(({ from: scope }) => scope.variableScope !== variable.scope.variableScope)
    const found = isShared || variable.scope.type === 'module' ? from(this.#witnesses.values()) : undefined
    if (found) return found
    if (isInFrame) this.#paused ??= pausedFrames(script => script.isUsers)
    return from(this.#paused ?? [])
  }
}
