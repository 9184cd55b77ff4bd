// What a call to a package is for, as far as its name tells. The worker's guard stands behind a wrong guess.
import type { Operation } from '../trace/values.js'

const startingWith = (words: string): RegExp => new RegExp(`^(${words.trim().split(/\s+/).join('|')})([A-Z_\\d]\\w*)?$`)

const CONFIGURES = startingWith(`use extend mixin plugin locale import config configure defaults set setup register
  unregister add update define enable disable init initialize install seed alias override patch`)
/** As in `_.set(object, …)`, which changes its argument. */
const MAY_CHANGE_ARGUMENT = /^(set|setWith|extend|extendWith|defaults|defaultsDeep|update|updateWith|add\w*|use)$/
/** As in `addDays(date, 1)` and `setHours(date, 9)`, if the result is taken. */
const MAY_COMPUTE = /^(add|update|define|set[A-Z])/
const HAS_EFFECT = startingWith(`log info warn warning error debug trace fatal verbose silly success notice print table
  box write append output save store dump flush copy move rename rm unlink mkdir mkdirp ensure touch empty upload
  download send post put request fetch publish emit dispatch notify insert query exec execute spawn fork run kill exit
  start stop listen serve open connect disconnect close end destroy schedule tick succeed fail then catch finally pipe
  toFile`)
const WORKS_ON_DATA = startingWith(`get has is parse safeParse validate test match assert expect equal check format
  render stringify to forEach each map filter reduce times walk traverse visit sort next`)

/**
 * - `set-up`: it configures.
 * - `guess`: it may, so it is repeated where that can be done, and is not missed where it cannot.
 * - `use`: it works with what is there, and may change that.
 * - `effect`: it prints, writes, sends or starts something.
 */
export type Purpose = 'set-up' | 'guess' | 'use' | 'effect'

export const hasEffectByName = (verb: string): boolean => HAS_EFFECT.test(verb) && !/^\w+Level$/.test(verb)

export const isGetter = (verb: string): boolean => /^get[A-Z]/.test(verb)

/** `takesData`: its first argument is an object of the user's, and there are more. */
export function purposeOf(
  { how, verb, isStatement, isReturned, isAwaited, args }: Operation,
  isOnPackage: boolean,
  takesData: boolean
): Purpose {
  if (how === 'set' || how === 'delete' || how === 'decorate') return 'set-up'
  const [first] = args
  const isSent = typeof first === 'string' && /^[a-z]+:\/\//.test(first) && !CONFIGURES.test(verb)
  if (hasEffectByName(verb) || isSent) return 'effect'
  if (takesData && MAY_CHANGE_ARGUMENT.test(verb)) return 'use'
  const mayCompute = args.length === 0 || (takesData && MAY_COMPUTE.test(verb))
  const isTailSetUp = isOnPackage && (isAwaited || (isReturned && !mayCompute))
  if (CONFIGURES.test(verb) && (isStatement || isTailSetUp)) return 'set-up'
  if (CONFIGURES.test(verb)) return isOnPackage && (MAY_COMPUTE.test(verb) || args.length === 0) ? 'use' : 'guess'
  const worksOnData = WORKS_ON_DATA.test(verb) && ((args.length > 0 && first !== process.argv) || verb === 'next')
  return isStatement && !worksOnData ? 'guess' : 'use'
}
