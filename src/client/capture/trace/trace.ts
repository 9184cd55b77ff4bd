// Reads the user's program from its start to where it stands, and lists what it has done with packages.
// Nothing of the program runs: its source is followed, with the values that can be told.
import type { Variable } from 'eslint-scope'
import type * as Es from 'estree'
import { getOrAdd, Tally } from '../../../base/collections.js'
import { debugFor } from '../../../base/debug.js'
import { enableDebugger } from '../inspect/session.js'
import { covers, type Script, userScripts } from '../source/scripts.js'
import { type Call, LIBRARY } from './calls.js'
import { Expressions, type Walker } from './expressions.js'
import { Heap } from './heap.js'
import { Modules } from './modules.js'
import type { Frame, Moment } from './moment.js'
import { type Activation, type Ledger, Scope, type VariableBinding } from './scope.js'
import { STANDS_HERE, Statements } from './statements.js'
import { UserModules } from './user-modules.js'
import { Lazy, type Literal, literalOf, literals, Operation, type Site, UNKNOWABLE } from './values.js'

const debug = debugFor('client')

/** After this many calls and turns, loops go round once and each function is entered a few times, so the trace ends. */
const MAX_EFFORT = 20_000
const MAX_RUNS_IN_DOUBT = 3
const MAX_DEPTH = 40

const lookedFor = new Set<string>()

type Closure = Literal<Scope>
const closureOf = (value: unknown): Closure | undefined => literalOf(value) as Closure | undefined
const isClass = (node: Es.Node): node is Es.Class & Es.Node => node.type.startsWith('Class')

/** A call that has started a function which is still under way. */
interface Start {
  closure: Closure
  self: unknown
  args: unknown[] | undefined
}

export class Trace implements Walker {
  readonly heap: Heap
  /** The first argument of the call in which the script stands, which as a rule is the mapped function. */
  argument: unknown
  /** Whether that call is one of burla-node's. */
  isMapCall = false
  readonly #ledger: Ledger
  readonly #expressions: Expressions
  readonly #statements: Statements
  readonly #modules: Modules
  readonly #frames: Frame[]
  readonly #starts = new Map<Es.Node, Start>()
  /** The last that was made from each function in the source. */
  readonly #closures = new Map<Es.Node, Closure>()
  readonly #definitions = new Tally<Es.Node>()
  readonly #running = new Set<Es.Node>()
  readonly #runsInDoubt = new Tally<Es.Node>()
  readonly #classScopes = new WeakMap<object, Scope>()
  #effort = 0
  #hasResumed = false

  /** With `isInWorker`, the script's modules are not here, and only the functions that are under way are read. */
  static of(moment: Moment, isThorough: boolean, isInWorker: boolean): Trace {
    const trace = new Trace(moment, isThorough, isInWorker)
    const known = new Set(userScripts().flatMap(({ file, parsed }) => [file, parsed.url]))
    const unseen = [...moment.files, ...trace.#modules.unfound].filter(file => !known.has(file) && !lookedFor.has(file))
    if (unseen.length === 0) return trace
    for (const file of unseen) lookedFor.add(file)
    // Modules have been loaded since the scripts were last listed.
    enableDebugger()
    return new Trace(moment, isThorough, isInWorker)
  }

  private constructor(moment: Moment, isThorough: boolean, isInWorker: boolean) {
    const userModules = new UserModules(userScripts())
    this.heap = new Heap(isThorough)
    this.#ledger = { heap: this.heap, moment, bindings: new Map(), isDone: false }
    this.#frames = moment.framesIn(userModules.scripts)
    this.#expressions = new Expressions(this.heap, this)
    this.#statements = new Statements(this.heap, this.#expressions, this)
    this.#modules = new Modules(this.#ledger, userModules, this.#statements, this.#frames)
    const roots = isInWorker ? [] : [...userModules.roots(), ...this.#frames.map(frame => frame.script)]
    for (const script of roots) this.#untilItStands(script, () => this.#modules.run(script))
    for (const frame of this.#frames)
      if (frame.path.length > 1) this.#untilItStands(frame.script, () => this.#resume(frame))
    this.#ledger.isDone = true
  }

  /** Undefined if its scope was entered several times, and none of them is the one that is still open. */
  bindingOf(variable: Variable): VariableBinding | undefined {
    return this.#ledger.bindings.get(variable)?.findLast(binding => binding.isCurrent)
  }

  valuesOfVariables(): unknown[] {
    return [...this.#ledger.bindings.keys()].map(variable => this.bindingOf(variable)?.value)
  }

  /** What `this` is in an arrow function, if its stand-in is known or only one was made from its source. */
  thisOf(standIn: object | undefined, node: Es.Node): unknown {
    const closure = closureOf(standIn) ?? (this.#definitions.countOf(node) === 1 ? this.#closures.get(node) : undefined)
    return closure?.scope.activation.self
  }

  /** Whether that function of the user's has been called, and has not returned. */
  isUnderWay(node: Es.Node): boolean {
    return this.#frames.some(({ path }) => path.includes(node))
  }

  globalNamed(name: string, script: Script): unknown {
    return this.#modules.globalsFor(script).lookUp(name)?.value
  }

  mayGoOn(): boolean {
    this.#effort++
    return this.#effort < MAX_EFFORT
  }

  require(specifier: unknown, loader: 'require' | 'import', site: Site): unknown {
    return this.#modules.require(specifier, loader, site)
  }

  define(node: Es.Function | Es.Class, scope: Scope): object {
    const closure: Closure = { node, scope, at: this.heap.now, parent: scope.activation.parent }
    const standIn = this.heap.own(function (): never {
      throw UNKNOWABLE
    })
    literals.set(standIn, closure)
    this.heap.own(standIn.prototype as object)
    Object.defineProperty(standIn, 'name', { value: ('id' in node && node.id?.name) || '' })
    this.#closures.set(node, closure)
    this.#definitions.add(node)
    if (isClass(node)) this.#defineMembers(standIn, closure)
    return standIn
  }

  run(fn: unknown, self: unknown, args: unknown[]): unknown {
    const closure = closureOf(fn)
    if (!closure || isClass(closure.node)) return new Lazy()
    const node = closure.node as Es.Node
    // No frame has called it, so it has waited, and goes on after the code that started it.
    if (this.#frames[0]?.path.at(-1) === node) {
      this.#starts.set(node, { closure, self, args: this.#starts.has(node) ? undefined : args })
      return new Lazy()
    }
    const isBrief = this.heap.doubt > 0 || !this.mayGoOn()
    if (this.#running.has(node) || this.#running.size > MAX_DEPTH) return new Lazy()
    if (isBrief && this.#runsInDoubt.countOf(node) >= MAX_RUNS_IN_DOUBT) return new Lazy()
    if (isBrief) this.#runsInDoubt.add(node)
    this.#running.add(node)
    try {
      return this.#enter({ closure, self, args })
    } finally {
      this.#running.delete(node)
    }
  }

  runInDoubt(fn: unknown): void {
    const closure = closureOf(fn)!
    const node = closure.node as Es.Node
    if (this.#frames.some(({ path }) => path.at(-1) === node))
      return void this.#starts.set(node, { closure, self: new Lazy(), args: undefined })
    if (isClass(node) || this.#runsInDoubt.has(node)) return
    const args = (node as Es.Function).params.map(() => new Lazy())
    const result = this.heap.doubting(() => this.run(fn, new Lazy(), args))
    if (result instanceof Operation && !result.isKept) result.isReturned = true
  }

  instantiate(fn: unknown, args: unknown[], site: Site): unknown {
    let base = fn
    while (closureOf(base)?.node.type.startsWith('Class') && closureOf(base)!.parent) base = closureOf(base)!.parent
    if (base instanceof Operation) return this.heap.record('new', site, fn, undefined, args)
    const self = this.heap.own(Object.create((fn as () => void).prototype as object) as object)
    this.#construct(fn, self, args)
    return self
  }

  callParent(args: unknown[], { activation }: Scope): void {
    this.#construct(activation.parent, activation.self, args)
  }

  beforeCall(call: Call, { activation: { frame } }: Scope): void {
    if (!frame) return
    const next = this.#frames[this.#frames.indexOf(frame) + 1]
    const isAround = covers(call.site.node, frame.offset)
    const isAwaited = frame.script.source.startsWith('await', frame.offset) && isAwaitedAt(frame, call.site.node)
    if (!isAround && !isAwaited) return
    const callee =
      call.key === undefined || !this.heap.isOwn(call.self)
        ? call.callee
        : this.heap.get(call.self, call.key, call.site)
    const closure = closureOf(callee)
    if (closure && closure.node === next?.path.at(-1))
      this.#starts.set(closure.node, { closure, self: call.self, args: call.args })
    else if (!isAround || (closure && next) || (next && next.path.length === 1)) return
    if (!next) {
      this.argument = call.args[0]
      this.isMapCall = (!closure && /^remoteParallel/.test(call.verb)) || call.callee === LIBRARY
    }
    throw STANDS_HERE
  }

  /** Once the function that is under way has been started, its starter may still be waiting for it. */
  afterAwait({ activation }: Scope): void {
    const outermost = this.#frames[0]?.path.at(-1)
    if (!activation.frame && outermost && this.#starts.has(outermost) && !this.#hasResumed) this.heap.doubtTheRest()
  }

  #untilItStands(script: Script, walk: () => unknown): void {
    try {
      walk()
    } catch (error) {
      if (error !== STANDS_HERE) debug('cannot follow %s to its end: %s', script.file, (error as Error).stack)
    }
    this.heap.doubt = 0
    this.heap.isTrying = false
  }

  /** Follows a function that is under way from its start. Those around it, which the trace may not have met, have run. */
  #resume(frame: Frame): void {
    this.#hasResumed = true
    const node = frame.path.at(-1) as Es.Function & Es.Node
    const closure = this.#closures.get(node) ?? { node, at: this.heap.now, scope: this.#unknownScopes(frame) }
    this.#enter(this.#starts.get(node) ?? { closure, self: new Lazy(), args: undefined }, frame)
  }

  #unknownScopes({ script, path }: Frame): Scope {
    const known = path.findLast(node => this.#closures.has(node))
    const activation = { self: new Lazy(), results: [] }
    let scope = known
      ? this.#closures.get(known)!.scope
      : new Scope(this.#ledger, script, activation, this.#modules.globalsFor(script), true)
    for (const node of path.slice(known ? path.indexOf(known) : 0, -1)) {
      scope = scope.enter(node, true, activation)
      for (const binding of scope.own()) (binding as VariableBinding).assign(new Lazy(), node)
    }
    return scope
  }

  #enter({ closure, self, args }: Start, frame?: Frame): unknown {
    const { heap } = this
    const node = closure.node as Es.Function & Es.Node
    const ownSelf = node.type === 'ArrowFunctionExpression' ? closure.scope.activation.self : self
    const activation: Activation = { self: ownSelf, parent: closure.parent, frame, results: [] }
    const scope = closure.scope.enter(node, frame !== undefined, activation)
    const { doubt } = heap
    const list = args ? heap.own([...args]) : new Lazy()
    if (scope.declares('arguments')) scope.define('arguments', () => list)
    try {
      this.#expressions.assignEach(node.params, list, scope, node)
      if (node.body.type !== 'BlockStatement') return this.#expressions.evaluate(node.body, scope)
      const jump = this.#statements.runAll(node.body.body, scope)
      const isOneResult =
        activation.results.length === 1 && (jump?.isSure === true || activation.results[0] instanceof Operation)
      return isOneResult || activation.results.length === 0 ? activation.results[0] : new Lazy()
    } finally {
      heap.doubt = doubt
    }
  }

  #defineMembers(standIn: object & { prototype: unknown }, closure: Closure): void {
    const node = closure.node as Es.Class & Es.Node
    const parent = node.superClass ? this.#expressions.evaluate(node.superClass, closure.scope) : undefined
    const scope = closure.scope.enter(node, false, { self: standIn, parent, results: [] })
    closure.parent = parent
    closure.at = this.heap.now
    this.#classScopes.set(standIn, scope)
    if (node.id) scope.define(node.id.name, () => standIn)
    if (closureOf(parent)) {
      Object.setPrototypeOf(standIn, parent as object)
      Object.setPrototypeOf(standIn.prototype, (parent as () => void).prototype as object)
    }
    for (const member of node.body.body) {
      if (member.type === 'StaticBlock') this.#statements.runAll(member.body, scope.enter(member, false))
      else if (member.type === 'PropertyDefinition') {
        if (member.static) this.#setMember(standIn, member, scope)
      } else if (member.kind === 'method') this.#setMember(member.static ? standIn : standIn.prototype, member, scope)
      else if (member.kind === 'get')
        this.#expressions.calls.defineGetter(
          member.static ? standIn : standIn.prototype,
          this.#expressions.keyOf(member, scope),
          this.define(member.value, scope)
        )
    }
  }

  #setMember(holder: unknown, member: Es.MethodDefinition | Es.PropertyDefinition, scope: Scope): void {
    const value = member.value ? this.#expressions.evaluate(member.value, scope) : undefined
    this.heap.set(holder, this.#expressions.keyOf(member, scope), value, scope.site(member))
  }

  #construct(fn: unknown, self: unknown, args: unknown[]): void {
    const closure = closureOf(fn)
    const classScope = this.#classScopes.get(fn as object)
    if (!closure || !classScope) return void this.run(fn, self, args)
    const members = (closure.node as Es.Class).body.body
    const own = members.find(member => member.type === 'MethodDefinition' && member.kind === 'constructor')
    if (!own) this.#construct(closure.parent, self, args)
    const scope = new Scope(this.#ledger, classScope.script, { self, results: [] }, classScope, false)
    for (const member of members)
      if (member.type === 'PropertyDefinition' && !member.static) this.#setMember(self, member, scope)
    if (own) this.run(this.define((own as Es.MethodDefinition).value, classScope), self, args)
  }
}

const awaits = new WeakMap<Frame, Es.Node | undefined>()

/** Whether `node` lies in the `await` at which the frame waits. */
function isAwaitedAt(frame: Frame, node: Es.Node): boolean {
  const waiting = getOrAdd(awaits, frame, () =>
    frame.script.nodesAround(frame.offset).findLast(one => one.type === 'AwaitExpression')
  )
  return waiting !== undefined && covers(waiting, node.range![0])
}
