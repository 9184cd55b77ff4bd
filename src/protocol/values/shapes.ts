import { inspect, types } from 'node:util'
import { ERROR_CLASSES } from './kinds.js'

type Constructor = { name: string; prototype: unknown }

export function constructorOf(prototype: object): Constructor | undefined {
  const found: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value
  return typeof found === 'function' && found.prototype === prototype ? found : undefined
}

export function isNative(fn: object): boolean {
  return /\{\s*\[native code\]\s*\}$/.test(Function.prototype.toString.call(fn))
}

const intrinsicNames = new WeakMap<object, string | undefined>([[Buffer.prototype as object, 'Buffer']])
for (const [name, { prototype }] of ERROR_CLASSES) intrinsicNames.set(prototype, name)

/** `'Map'` for `Map.prototype`, also that of another realm, such as a test runner's sandbox. */
export function intrinsicName(prototype: object): string | undefined {
  if (!intrinsicNames.has(prototype)) {
    const found = constructorOf(prototype)
    intrinsicNames.set(prototype, found && isNative(found) ? found.name : undefined)
  }
  return intrinsicNames.get(prototype)
}

/** The closest class of an error that every machine has. */
export function nearestErrorClass(error: object): string {
  for (let at = Object.getPrototypeOf(error) as object | null; at; at = Object.getPrototypeOf(at) as object | null) {
    const name = intrinsicName(at)
    if (name && ERROR_CLASSES.has(name)) return name
  }
  return 'Error'
}

export function viewName(view: ArrayBufferView): string {
  return types.isDataView(view) ? 'DataView' : (view as Uint8Array)[Symbol.toStringTag]
}

const SHORT_LIST = 32
const ALL_BUT_ELEMENTS = {
  maxArrayLength: 0,
  depth: 0,
  customInspect: false,
  showHidden: false,
  breakLength: Infinity,
  compact: 3,
  sorted: false
}

/** Listing keys makes a string per element. `inspect` can list the others alone, after the elements that it leaves out. */
function isLongAndBare(list: object, length: number): boolean {
  return length > SHORT_LIST && inspect(list, ALL_BUT_ELEMENTS).endsWith(`[ ... ${length} more items ]`)
}

/** Keys beyond the elements, for an array with no holes. */
export function extraKeysOfArray(array: unknown[]): PropertyKey[] {
  const isPlain = Object.getPrototypeOf(array) === Array.prototype
  return isPlain && isLongAndBare(array, array.length) ? [] : Reflect.ownKeys(array).slice(array.length + 1)
}

export function extraKeysOfView(view: ArrayBufferView): PropertyKey[] {
  const length = types.isDataView(view) ? 0 : (view as Uint8Array).length
  return isLongAndBare(view, length) ? [] : Reflect.ownKeys(view).slice(length)
}

/** Such as `[].values()`. Their prototypes have no constructor to know them by. */
function isBuiltinIterator(value: object): boolean {
  return /^(Array|String|RegExp String) Iterator$|^Iterator Helper$/.test(
    Object.prototype.toString.call(value).slice(8, -1)
  )
}

const OPEN_INSIDE = 'Create it inside the function, or pass plain data that describes it.'

/** What to tell the user about an object whose state cannot be copied, or undefined if it is an ordinary one. */
export function describeOpaque(value: object): [what: string, remedy: string] | undefined {
  if (types.isPromise(value)) return ['a Promise', 'Await it first and use its value.']
  if (types.isSharedArrayBuffer(value)) return ['a SharedArrayBuffer', 'Machines share no memory; use an ArrayBuffer.']
  if (types.isWeakMap(value) || types.isWeakSet(value)) return ['a weak collection', 'Use a Map or a Set.']
  if (
    types.isGeneratorObject(value) ||
    types.isMapIterator(value) ||
    types.isSetIterator(value) ||
    isBuiltinIterator(value)
  ) {
    return ['an iterator', 'Spread it into an array first.']
  }
  if (types.isExternal(value)) return ['a handle of a native addon', OPEN_INSIDE]
  if (types.isModuleNamespaceObject(value)) return ['a module', 'Import it inside the function.']
  return undefined
}

export function describeInstance(prototype: object): [what: string, remedy: string] {
  const name = constructorOf(prototype)?.name
  const what = name ? `an instance of ${name}` : 'an object with a prototype of its own'
  return [
    what,
    `${OPEN_INSIDE} An instance of your own class travels if the function mentions that class and it is defined outside the function.`
  ]
}
