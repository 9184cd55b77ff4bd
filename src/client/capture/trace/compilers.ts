// The helpers that tsc, esbuild, Babel and Vite put into what they compile. A trace knows what they are for.
import type { Call, Calls, Runner } from './calls.js'
import { LIBRARY } from './calls.js'
import type { Heap } from './heap.js'
import { Lazy, literalOf, Operation } from './values.js'

interface Parts {
  heap: Heap
  calls: Calls
  runner: Runner
}

type Helper = (parts: Parts, call: Call) => unknown

/** Gives a CommonJS module a `default`. With a second argument, esbuild does so whatever the module says of itself. */
const interop: Helper = ({ heap }, { args: [module, isForced], site, verb }) => {
  const always = verb === '__toESM' && Boolean(isForced)
  if (module instanceof Operation) return heap.record('interop', site, module, undefined, [always])
  const isCompiled = heap.isOwn(module) && Reflect.has(module, '__esModule') && !always
  if (isCompiled || module instanceof Lazy || module === LIBRARY) return module
  return heap.own(Object.create(Object(module) as object, { default: { value: module } }) as object)
}

/** The class travels as the decorators have left it, so they are called again only for what their package notes down. */
const decorate: Helper = ({ heap, calls }, { args: [decorators, target, key], site }) => {
  const maker: unknown = typeof target === 'object' && heap.isOwn(target) ? Reflect.get(target, 'constructor') : target
  for (const decorator of calls.itemsOf(decorators)?.toReversed() ?? []) {
    const [inner, parameter] = Array.isArray(decorator) ? (decorator as unknown[]) : [decorator]
    if (!(inner instanceof Operation)) continue
    heap.record('decorate', site, inner, key, [target, parameter]).decorates = maker
  }
  return target
}

const parameter: Helper = ({ heap }, { args: [index, decorator] }) => heap.own([decorator, index])

const metadata: Helper = ({ heap, calls }, call) =>
  heap.get(Reflect, 'metadata', call.site) ? calls.call({ ...call, self: Reflect, key: 'metadata' }) : undefined

const exportGetters: Helper = ({ heap, calls }, { args: [target, getters] }) => {
  if (heap.isOwn(getters)) for (const [key, getter] of Object.entries(getters)) calls.defineGetter(target, key, getter)
}

const markCompiled: Helper = ({ heap }, { args: [module], site }) => {
  heap.set(module, '__esModule', true, site)
  return module
}

const exportAll: Helper = ({ calls }, { args: [module, target], site }) => calls.copyInto(target, module, site)

const field: Helper = ({ heap }, { args: [target, key, value], site }) => heap.set(target, key, value, site)

/** Runs a generator that stands for an async function. */
const awaiter: Helper = ({ runner }, { args }) => runner.run(args.findLast(literalOf), args[0], [])

const viteImport: Helper = ({ runner }, { args: [specifier], site }) => runner.require(specifier, 'import', site)

const HELPERS: Record<string, Helper> = {
  __toESM: interop,
  __importDefault: interop,
  __importStar: interop,
  _interopRequireDefault: interop,
  _interopRequireWildcard: interop,
  __decorate: decorate,
  __decorateClass: decorate,
  __param: parameter,
  __decorateParam: parameter,
  __metadata: metadata,
  __export: exportGetters,
  __toCommonJS: markCompiled,
  __exportStar: exportAll,
  __publicField: field,
  __name: (_, { args: [fn] }) => fn,
  __awaiter: awaiter,
  __async: awaiter,
  __vite_ssr_import__: viteImport,
  __vite_ssr_dynamic_import__: viteImport
}

export const helperNamed = (name: string): Helper | undefined =>
  Object.hasOwn(HELPERS, name) ? HELPERS[name] : undefined
