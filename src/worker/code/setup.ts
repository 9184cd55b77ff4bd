// Repeats what the script has done with its packages. spec/code.md explains it.
import { types } from 'node:util'
import { debugFor } from '../../base/debug.js'
import type { DoneSetup } from '../../client/capture/host.js'
import type { ModuleSource } from '../../protocol/code/code.js'
import {
  type CarriedState,
  type Deed,
  lostState,
  offerFor,
  type Operands,
  REPEAT_INSIDE,
  type Setup,
  type SetupStep,
  type Shell
} from '../../protocol/code/setup.js'
import { messageOf, SerializationError } from '../../protocol/errors.js'
import type { AnyFunction } from '../../protocol/values/kinds.js'
import { guarded, installGuard } from './guard.js'
import type { Modules } from './modules.js'
import type { Made, StandingSetup } from './standing.js'
import type * as State from './state.js'

const debug = debugFor('worker')

const MAX_REASON_CHARS = 300

export { installGuard }

/** The rest of a revival, as the set-up needs it. */
export interface Revived {
  valueAt(index: number): unknown
  valueOf(id: number): unknown
  isMissing(value: unknown): boolean
  settle(id: number, value: unknown): void
}

const memberOf = (target: unknown, key: unknown): unknown =>
  (target as Record<PropertyKey, unknown>)[key as PropertyKey]

/** As compilers give a CommonJS module a `default`. */
function withDefault(module: unknown, isForced: unknown): unknown {
  if (!isForced && memberOf(module, '__esModule')) return module
  return Object.create(Object(module) as object, { default: { value: module } })
}

/** The class is as its decorators have left it, so what they return is dropped. */
function decorate(decorator: AnyFunction, key: unknown, [target, parameter]: unknown[]): void {
  if (key === undefined && parameter === undefined) return void decorator(target)
  const descriptor = key === undefined ? undefined : Object.getOwnPropertyDescriptor(target, key as PropertyKey)
  decorator(target, key, parameter ?? descriptor)
}

function perform(how: Deed, [target, key, args]: Operands): unknown {
  switch (how) {
    case 'get':
      return memberOf(target, key)
    case 'call':
      if (key === undefined) return Reflect.apply(target as AnyFunction, undefined, args)
      return Reflect.apply(memberOf(target, key) as AnyFunction, target, args)
    case 'new':
      return Reflect.construct(target as AnyFunction, args)
    case 'set':
      return void Reflect.set(target as object, key as PropertyKey, args[0])
    case 'delete':
      return void Reflect.deleteProperty(target as object, key as PropertyKey)
    case 'interop':
      return withDefault(target, args[0])
    case 'decorate':
      return decorate(target as AnyFunction, key, args)
    default:
      throw new Error(`unknown kind of step: ${how}`)
  }
}

function withVariables<T>(variables: [string, string][], action: () => T): T {
  const added = variables.filter(([name]) => !Object.hasOwn(process.env, name))
  for (const [name, value] of added) process.env[name] = value
  try {
    return action()
  } finally {
    for (const [name] of added) Reflect.deleteProperty(process.env, name)
  }
}

export class SetupRun {
  readonly done: DoneSetup
  readonly notices = new Set<string>()
  /** Given once an object that the function needs could not be made. */
  failure: Error | undefined

  constructor(
    private readonly setup: Setup<ModuleSource>,
    private readonly modules: Modules,
    private readonly standing: StandingSetup,
    private readonly revived: Revived
  ) {
    this.done = { first: setup.first, steps: [], carried: [] }
  }

  async run(): Promise<void> {
    for (const step of this.setup.steps) {
      try {
        await this.#repeat(step)
      } catch (error) {
        this.standing.spoil()
        this.#onFailure(step, error)
      }
      if (this.failure) return
    }
    for (const state of this.setup.states) this.#carry(state)
  }

  async #repeat(step: SetupStep<ModuleSource>): Promise<void> {
    const { revived } = this
    const operands = step.source ? undefined : (revived.valueAt(step.operands!) as Operands)
    if (operands && [operands[0], ...operands[2]].some(value => revived.isMissing(value)))
      return debug('%s is left out, since a step that it needs has failed', step.about)
    const { result } = step.source
      ? await this.#load(step.source)
      : await this.standing.take(step.how, step.weight, operands!, () => this.#perform(step, operands!))
    revived.settle(step.result, result)
    this.done.steps.push({ step, operands, result })
  }

  async #load(source: ModuleSource): Promise<Made> {
    const { exports } = await this.modules.load(source)
    this.standing.noteModule(exports)
    return { result: exports }
  }

  async #perform(step: SetupStep<ModuleSource>, operands: Operands): Promise<Made> {
    let result: unknown
    const act = (): void => {
      result = withVariables(step.env ?? [], () => perform(step.how, operands))
      if (types.isPromise(result)) result.catch(debug.swallow('the promise of %s has been rejected', step.about))
    }
    if (step.how === 'get' || step.how === 'interop') act()
    else await guarded(act, step.weight === 'guess')
    return { result }
  }

  #onFailure({ weight, about }: SetupStep<ModuleSource>, error: unknown): void {
    debug('%s has failed: %s', about, error)
    const reason = messageOf(error).split('\n')[0]!.slice(0, MAX_REASON_CHARS).replace(/\.$/, '')
    if (weight === 'sets-up')
      this.notices.add(`${about} could not be repeated on a worker: ${reason}. ${REPEAT_INSIDE}`)
    if (weight === 'makes')
      this.failure = new SerializationError(`${about} cannot be made again on a worker: ${reason}.\n${offerFor(about)}`)
  }

  #carry(state: CarriedState): void {
    const object = this.revived.valueOf(state.object)
    if (this.revived.isMissing(object) || Object(object) !== object) return
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- it brings the inspector and a parser along
    const { carryState } = require('./state.js') as typeof State
    let hasArrived = false
    try {
      hasArrived = carryState(object as object, this.revived.valueAt(state.shell) as Shell, state)
    } catch (error) {
      debug('cannot give %s its state: %s', state.about, error)
    }
    if (!hasArrived) this.notices.add(lostState(state.about))
    this.done.carried.push({ object: object as object, about: state.about })
  }
}
