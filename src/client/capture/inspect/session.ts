import { type Debugger, type Runtime, Session } from 'node:inspector'
import { runInThisContext } from 'node:vm'

const GROUP = 'burla-node'
/** A script whose maps need the debugger more often than this keeps it for as long. */
const REST_MS = 1000

/** The inspector and this code pass values through one object that both can reach. */
const bridge: { value?: unknown } = {}
export const BRIDGE_KEY = 'burla-node.bridge'

let session: Session | undefined
let bridgeId: string
/** While `resting`, it follows new scripts and never pauses. */
let debugging: 'off' | 'on' | 'resting' = 'off'
let enabledAtMs = -Infinity
let isNeededOften = false
let endOfRest: NodeJS.Timeout | undefined
let releaseScheduled = false

/** Every script that the process has compiled, as of the last time that the debugger was on. */
export const parsedScripts = new Map<string, Debugger.ScriptParsedEventDataType>()

/** Under a test runner's sandbox, `globalThis` is not the one in which the inspector evaluates. */
export function withBridgeInSight<T>(action: () => T): T {
  const realGlobal = runInThisContext('globalThis') as object
  Object.defineProperty(realGlobal, Symbol.for(BRIDGE_KEY), { value: bridge, configurable: true })
  try {
    return action()
  } finally {
    Reflect.deleteProperty(realGlobal, Symbol.for(BRIDGE_KEY))
  }
}

export function connected(): Session {
  if (session) return session
  session = new Session()
  session.connect()
  session.on('Debugger.scriptParsed', ({ params }) => {
    if (!params.url.startsWith('node:')) parsedScripts.set(params.scriptId, params)
  })
  const expression = `this[Symbol.for('${BRIDGE_KEY}')]`
  bridgeId = withBridgeInSight(
    () => post<Runtime.EvaluateReturnType>('Runtime.evaluate', { expression }).result.objectId!
  )
  return session
}

/** A session in the same thread answers before `post` returns. */
export function post<Result>(method: string, params?: object): Result {
  let outcome: [Error | null, unknown] = [new Error(`the inspector did not answer ${method}`), undefined]
  connected().post(method, params, (error, result) => (outcome = [error, result]))
  if (outcome[0]) throw outcome[0]
  return outcome[1] as Result
}

function disableDebugger(): void {
  post('Debugger.disable')
  debugging = 'off'
}

/** Lets go of inspected values, and sees to it that a `debugger` statement stays harmless. */
function releaseInspector(): void {
  if (!session) return
  post('Runtime.releaseObjectGroup', { objectGroup: GROUP })
  if (debugging !== 'on') return
  const mayRest = isNeededOften && performance.now() - enabledAtMs < REST_MS
  if (!mayRest) return disableDebugger()
  post('Debugger.setSkipAllPauses', { skip: true })
  debugging = 'resting'
  clearTimeout(endOfRest)
  endOfRest = setTimeout(() => debugging === 'resting' && disableDebugger(), REST_MS).unref()
}

function releaseSoon(): void {
  if (releaseScheduled) return
  releaseScheduled = true
  queueMicrotask(() => {
    releaseScheduled = false
    releaseInspector()
  })
}

/** Costs tens of milliseconds, since V8 reports every script; so callers cache what they learn. */
export function enableDebugger(): void {
  if (debugging === 'on') return
  if (debugging === 'off') {
    isNeededOften = performance.now() - enabledAtMs < 2 * REST_MS
    enabledAtMs = performance.now()
    parsedScripts.clear()
    post('Debugger.enable')
  }
  post('Debugger.setSkipAllPauses', { skip: false })
  debugging = 'on'
  releaseSoon()
}

export function takeFromBridge(): unknown {
  const { value } = bridge
  bridge.value = undefined
  return value
}

export function putOnBridge(value: unknown): void {
  bridge.value = value
}

export function objectIdOf(value: object): string {
  connected()
  releaseSoon()
  putOnBridge(value)
  const call = { objectId: bridgeId, functionDeclaration: 'function () { return this.value }', objectGroup: GROUP }
  const { result } = post<Runtime.CallFunctionOnReturnType>('Runtime.callFunctionOn', call)
  takeFromBridge()
  return result.objectId!
}

export function valueOf({ objectId, value, unserializableValue }: Runtime.RemoteObject): unknown {
  const call = {
    objectId: bridgeId,
    functionDeclaration: 'function (value) { this.value = value }',
    arguments: [{ objectId, value: value as unknown, unserializableValue }]
  }
  post('Runtime.callFunctionOn', call)
  return takeFromBridge()
}
