import type { AnyFunction } from '../../../protocol/values/kinds.js'
import type { Debugger, InspectorNotification } from 'node:inspector'
import { types } from 'node:util'
import { debugFor } from '../../../base/debug.js'
import { FILLERS } from '../../../protocol/code/ref-table.js'
import {
  BRIDGE_KEY,
  connected,
  enableDebugger,
  objectIdOf,
  post,
  putOnBridge,
  takeFromBridge,
  withBridgeInSight
} from './session.js'

const debug = debugFor('client')

/** Reaches the bridge even where the user's code has a variable named `globalThis` or `Symbol`. */
const BRIDGE = `(0, eval)("this[Symbol.for('${BRIDGE_KEY}')]")`
const BACKSTOP_MS = 5000

interface Visit {
  /** Execution pauses at this function's first statement. */
  pauseIn: object
  start(): unknown
  /** Evaluated in the paused frame. */
  expression: string
  /** Pause in the function that called `pauseIn`, just after that call, instead. */
  inCaller?: boolean
}

/**
 * Starts a call, evaluates an expression inside it, and ends it before its first statement has run. Scopes read
 * through the inspector are copies with no `this` and no `#names`; this is the way to the real ones.
 */
export function visit(plan: Visit): { value: unknown } | undefined {
  enableDebugger()
  let outcome: { value: unknown } | undefined
  let calleeDepth: number | undefined
  const onPause = ({ params: { callFrames } }: InspectorNotification<Debugger.PausedEventDataType>): void => {
    calleeDepth ??= callFrames.length
    if (plan.inCaller && callFrames.length >= calleeDepth) return post('Debugger.stepOut')
    const evaluation = {
      callFrameId: callFrames[0]!.callFrameId,
      expression: `void (${BRIDGE}.value = (${plan.expression}))`,
      silent: true
    }
    const { exceptionDetails } = post<Debugger.EvaluateOnCallFrameReturnType>(
      'Debugger.evaluateOnCallFrame',
      evaluation
    )
    if (!exceptionDetails) outcome = { value: takeFromBridge() }
    post('Debugger.resume', { terminateOnResume: true })
  }
  const { breakpointId } = post<{ breakpointId: string }>('Debugger.setBreakpointOnFunctionCall', {
    objectId: objectIdOf(plan.pauseIn)
  })
  connected().on('Debugger.paused', onPause)
  putOnBridge(() => {
    const result = plan.start()
    if (types.isPromise(result))
      result.catch(debug.swallow('the call that was started to read %s failed', plan.expression))
  })
  try {
    // With a time-out, the inspector contains the termination instead of letting it unwind our own stack.
    withBridgeInSight(() =>
      post('Runtime.evaluate', { expression: `${BRIDGE}.value()`, timeout: BACKSTOP_MS, silent: true })
    )
  } catch (error) {
    // "Execution was terminated" is the expected end.
    debug('the call that was started to read %s has ended: %s', plan.expression, error)
  } finally {
    takeFromBridge()
    connected().off('Debugger.paused', onPause)
    post('Debugger.removeBreakpoint', { breakpointId })
  }
  return outcome
}

function startOf(fn: AnyFunction, isClass: boolean): () => unknown {
  if (isClass) return () => Reflect.construct(fn, FILLERS) as unknown
  return types.isGeneratorFunction(fn) ? () => (fn(...FILLERS) as Iterator<unknown>).next() : () => fn(...FILLERS)
}

const evaluated = new WeakMap<object, Map<string, { value: unknown }>>()

/** Cached, so the expression must be one whose value cannot change: `this`, or a closure over the scope. */
export function evaluateInside(fn: AnyFunction, expression: string, isClass = false): { value: unknown } | undefined {
  const known = evaluated.get(fn) ?? new Map<string, { value: unknown }>()
  evaluated.set(fn, known)
  const outcome = known.get(expression) ?? visit({ pauseIn: fn, start: startOf(fn, isClass), expression })
  if (outcome) known.set(expression, outcome)
  return outcome
}
