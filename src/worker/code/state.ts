// Brings an object that a worker has made again to the state in which the script has its own.
import { isDeepStrictEqual, types } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { isReference } from '../../client/capture/modules/builtins.js'
import { adderOf, isEntry, kindOf, type Part, partsOf, removerOf, textOf } from '../../client/capture/setup/parts.js'
import type { CarriedState, Shell, State } from '../../protocol/code/setup.js'

const debug = debugFor('worker')

interface Change {
  /** It brings more than a flag or a count. */
  hasContents: boolean
  /** Returns whether it could be made. */
  make(): boolean
}

/** Other parts may hold the same collection, so it is filled where it is. */
function refill(own: unknown, wanted: unknown): boolean {
  if (!isReference(own) || !isReference(wanted) || Object.isFrozen(own)) return false
  if (Array.isArray(own) && Array.isArray(wanted)) {
    own.length = 0
    own.length = wanted.length
    Object.assign(own, wanted)
  } else if (types.isMap(own) && types.isMap(wanted)) {
    Map.prototype.clear.call(own)
    for (const [key, value] of wanted) Map.prototype.set.call(own, key, value)
  } else if (types.isSet(own) && types.isSet(wanted)) {
    Set.prototype.clear.call(own)
    for (const value of wanted) Set.prototype.add.call(own, value)
  } else if (types.isTypedArray(own) && kindOf(own) === kindOf(wanted) && own.length === (wanted as []).length) {
    own.set(wanted as never)
  } else {
    return false
  }
  return true
}

/** For an object in a constant. */
function overwrite(own: unknown, wanted: unknown): boolean {
  if (!isReference(own) || !isReference(wanted) || kindOf(own) !== kindOf(wanted) || Object.isFrozen(own)) return false
  for (const key of Reflect.ownKeys(own)) if (!Object.hasOwn(wanted, key)) Reflect.deleteProperty(own, key)
  Object.defineProperties(own, Object.getOwnPropertyDescriptors(wanted))
  return true
}

function holdsUsers([type, shell]: State): boolean {
  return type === 'users' || (type === 'shell' && (shell.parts ?? []).some(([, part]) => holdsUsers(part)))
}

class Comparison {
  readonly changes: Change[] = []
  /** The script's object holds an entry that this one cannot be given. */
  isLacking = false
  /** It holds a function of the user's that this one lacks, which does not spoil the rest. */
  lacksFunction = false
  /** The script's has more that it has built for itself, as this one will when it is used. */
  isYounger = false
  readonly #seen = new Set<object>()

  compare(object: object, shell: Shell): void {
    if (!shell.parts || this.#seen.has(object) || types.isProxy(object)) return
    this.#seen.add(object)
    const own = partsOf(object, shell.hasVariables ?? false)
    const changes: Change[] = []
    const unmet = shell.parts.filter(([name, state]) => !this.#comparePart(object, name, own.get(name), state, changes))
    const gaps = unmet.filter(([name, state]) => isEntry(name) || !holdsUsers(state))
    this.lacksFunction ||= gaps.length < unmet.length
    for (const [name] of shell.parts) own.delete(name)
    for (const name of own.keys()) {
      const remove = removerOf(object, name)
      if (remove) changes.push({ hasContents: false, make: remove })
    }
    if (gaps.length === 0) return void this.changes.push(...changes)
    // A flag beside a part that is built on first use must not say that it is there.
    debug('an object that is made again lacks %s', gaps.map(([name]) => name).join(' '))
    this.isYounger = true
    this.isLacking ||= gaps.some(([name]) => isEntry(name))
    this.isLacking ||= changes.some(change => change.hasContents)
  }

  /** Returns whether the part is, or can be made, as the script has it. */
  #comparePart(
    object: object,
    name: string,
    part: Part | undefined,
    [type, wanted]: State,
    changes: Change[]
  ): boolean {
    if (type === 'unread' || part?.isAccessor) return true
    if (type === 'shell') {
      const isAlike = isReference(part?.value) && !types.isProxy(part.value) && kindOf(part.value) === wanted.kind
      if (isAlike) this.compare(part.value as object, wanted)
      return isAlike
    }
    if (type !== 'data') return isReference(part?.value)
    if (part && isDeepStrictEqual(part.value, wanted)) return true
    const set = part ? (value: unknown): boolean => part.set(value) : adderOf(object, name)
    if (!set) return false
    const make = (): boolean => refill(part?.value, wanted) || set(wanted) || overwrite(part?.value, wanted)
    changes.push({ hasContents: isReference(wanted) && part !== undefined && isReference(part.value), make })
    return true
  }
}

/** Returns whether all of the state has arrived, as far as can be told. */
export function carryState(object: object, shell: Shell, { change, text }: CarriedState): boolean {
  const comparison = new Comparison()
  comparison.compare(object, shell)
  const { changes, isLacking, isYounger, lacksFunction } = comparison
  if (isLacking) return change === 'as-on-workers'
  const failed = changes.filter(one => !one.make())
  const isUnseen = change === 'sure' && changes.length === 0
  const mayLackSetup = isYounger && (change === 'maybe' || change === 'sure')
  const lacksOwn = lacksFunction && change !== 'as-on-workers'
  const readsAlike = text === undefined || textOf(object) === text
  return failed.length === 0 && !isUnseen && !mayLackSetup && !lacksOwn && readsAlike
}
