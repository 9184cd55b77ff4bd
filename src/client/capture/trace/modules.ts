// Runs the user's modules in a trace, each once, and gives what `import` and `require` gave.
import { createRequire, isBuiltin } from 'node:module'
import { dirname } from 'node:path'
import type * as Es from 'estree'
import { moduleOfSpecifier } from '../modules/package-index.js'
import { literalText } from '../source/analysis.js'
import type { Script } from '../source/scripts.js'
import { LIBRARY, REQUIRE } from './calls.js'
import { type Heap, ifKnown } from './heap.js'
import type { Frame } from './moment.js'
import { readSettings } from './pure.js'
import { type Ledger, Scope } from './scope.js'
import type { Statements } from './statements.js'
import { bareSpecifier, type UserModules } from './user-modules.js'
import { Lazy, Operation, type Site } from './values.js'

const load = createRequire(process.execPath)

const nameOf = (node: Es.Identifier | Es.Literal): string =>
  node.type === 'Identifier' ? node.name : String(node.value)

export class Modules {
  /** The paths of the user's modules that were loaded, or may have been, and are not among the scripts. */
  readonly unfound: string[] = []
  readonly #exports = new Map<Script, () => unknown>()
  readonly #heap: Heap
  #globals: Scope | undefined

  constructor(
    private readonly ledger: Ledger,
    private readonly userModules: UserModules,
    private readonly statements: Statements,
    private readonly frames: Frame[]
  ) {
    this.#heap = ledger.heap
  }

  hasRun(script: Script): boolean {
    return this.#exports.has(script)
  }

  /** The scope in which all scripts stand. */
  globalsFor(script: Script): Scope {
    this.#globals ??= new Scope(this.ledger, script, { self: undefined, results: [] }, undefined, true)
    return this.#globals
  }

  require(given: unknown, loader: 'require' | 'import', site: Site): unknown {
    const heap = this.#heap
    const specifier = ifKnown(() => heap.known(given))?.value
    if (typeof specifier !== 'string') return new Lazy()
    if (isBuiltin(specifier)) return this.#builtin(specifier, loader)
    if (/(^|\/)burla-node(\/dist\/index\.m?js)?$/.test(specifier)) return LIBRARY
    const module = moduleOfSpecifier(bareSpecifier(specifier), site.script.file, loader)
    if (module) return heap.load(module, site)
    const script = this.userModules.resolve(specifier, site.script)
    const path = script ? undefined : this.userModules.pathOf(specifier, site.script)
    if (path !== undefined && !path.endsWith('.json')) this.unfound.push(path)
    if (!script) return this.#json(specifier, loader, site)
    const exports = this.run(script)
    const isWrapped = loader === 'import' && !script.parsed.isModule
    return isWrapped ? this.#withDefault(exports) : exports
  }

  /** Returns its exports. That the process has compiled a module shows that it ran, whatever led to it. */
  run(script: Script): unknown {
    if (!script.isReadable) return new Lazy()
    if (this.hasRun(script)) return this.#exports.get(script)!()
    const heap = this.#heap
    const { doubt, isTrying } = heap
    const { program } = script.syntax
    const frame = this.frames.find(({ path }) => path.at(-1) === program)
    heap.doubt = 0
    heap.isTrying = false
    try {
      const exports = heap.own({})
      const activation = { self: script.parsed.isModule ? undefined : exports, frame, results: [] }
      const scope = new Scope(this.ledger, script, activation, this.globalsFor(script), true)
      scope.declareAllOf(program)
      if (script.parsed.isModule) this.#link(scope, exports)
      else this.#wrap(scope, exports)
      this.statements.runAll(program.body, scope)
    } finally {
      heap.doubt = doubt
      heap.isTrying = isTrying
    }
    return this.#exports.get(script)!()
  }

  /** Only one that the script has loaded, since loading another may print a warning. */
  #builtin(specifier: string, loader: 'require' | 'import'): unknown {
    const id = specifier.replace(/^node:/, '')
    const isLoaded = (process as unknown as { moduleLoadList: string[] }).moduleLoadList.includes(`NativeModule ${id}`)
    if (!isLoaded) return new Lazy()
    const exports: unknown = load(`node:${id}`)
    return loader === 'import' ? this.#withDefault(exports) : exports
  }

  #withDefault(exports: unknown): unknown {
    const members = exports instanceof Operation || exports instanceof Lazy ? null : (Object(exports) as object)
    return this.#heap.own(Object.create(members, { default: { value: exports } }) as object)
  }

  #json(specifier: string, loader: 'require' | 'import', { script }: Site): unknown {
    const path = specifier.endsWith('.json') ? this.userModules.pathOf(specifier, script) : undefined
    if (path === undefined || !this.#heap.isThorough) return new Lazy()
    const data = new Lazy(() => JSON.parse((readSettings(path, 'utf8') as string).replace(/^\uFEFF/, '')) as unknown)
    return loader === 'import' ? this.#withDefault(data) : data
  }

  #wrap(scope: Scope, exports: object): void {
    const { script } = scope
    const module = this.#heap.own({ exports })
    const provided = { module, exports, require: REQUIRE, __filename: script.file, __dirname: dirname(script.file) }
    for (const [name, value] of Object.entries(provided)) if (!scope.declares(name)) scope.define(name, () => value)
    this.#exports.set(script, () => module.exports)
    if (!script.isTypedIn) return
    for (const { name } of script.variablesOf(script.syntax.program))
      scope.globals.define(name, () => scope.lookUp(name)!.value)
  }

  #link(scope: Scope, exports: object): void {
    const { body } = scope.script.syntax.program
    const give = (name: string, get: () => unknown): unknown =>
      Reflect.defineProperty(exports, name, { get, enumerable: true, configurable: true })
    const giveLocal = (name: string, local: string): unknown => give(name, () => scope.lookUp(local)?.value)
    this.#exports.set(scope.script, () => exports)
    Object.defineProperty(exports, '__esModule', { value: true })
    for (const node of body) {
      if (node.type === 'ExportDefaultDeclaration') giveLocal('default', 'default')
      if (node.type !== 'ExportNamedDeclaration' || node.source) continue
      for (const { local, exported } of node.specifiers) giveLocal(nameOf(exported), nameOf(local))
      const declared = node.declaration ? scope.script.syntax.scopes.getDeclaredVariables(node.declaration) : []
      for (const { name, scope: home } of declared) if (home.type === 'module') giveLocal(name, name)
    }
    for (const node of body) {
      if (!('source' in node) || !node.source) continue
      const module = this.require(literalText(node.source), 'import', scope.site(node))
      const member = (name: string): (() => unknown) => this.#member(module, name, scope.site(node))
      if (node.type === 'ImportDeclaration') this.#import(node, module, member, scope)
      else if (node.type === 'ExportNamedDeclaration')
        for (const one of node.specifiers) give(nameOf(one.exported), member(nameOf(one.local)))
      else if (node.exported) give(nameOf(node.exported), () => module)
      else if (this.#heap.isOwn(module))
        for (const name of Object.keys(module)) if (!(name in exports)) give(name, member(name))
    }
  }

  #import(node: Es.ImportDeclaration, module: unknown, member: (name: string) => () => unknown, scope: Scope): void {
    for (const one of node.specifiers) {
      const name = one.type === 'ImportSpecifier' ? nameOf(one.imported) : 'default'
      const read = one.type === 'ImportNamespaceSpecifier' ? (): unknown => module : member(name)
      const binding = scope.lookUp(one.local.name)!
      scope.define(one.local.name, read)
      const value = read()
      if (value instanceof Lazy) value.live ??= () => binding.live()
      else this.#heap.addLive(value, () => binding.live())
    }
  }

  /** An import of the user's own follows the variable that is exported. */
  #member(module: unknown, name: string, site: Site): () => unknown {
    if (module === LIBRARY) return () => LIBRARY
    const read = (): unknown => this.#heap.get(module, name, site)
    if (this.#heap.isOwn(module)) return read
    const value = read()
    return () => value
  }
}
