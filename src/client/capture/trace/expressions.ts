// Works out what each expression of the user's was, as far as that can be told without any effect.
import { dirname } from 'node:path'
import { pathToFileURL } from 'node:url'
import type * as Es from 'estree'
import { isReference, STANDARD_GLOBALS } from '../modules/builtins.js'
import { type Call, Calls, LIBRARY, type Runner } from './calls.js'
import { helperNamed } from './compilers.js'
import { type Heap, ifKnown } from './heap.js'
import { type Scope, VariableBinding } from './scope.js'
import { Lazy, Operation, UNKNOWABLE } from './values.js'

/** The rest of the trace, as expressions need it. */
export interface Walker extends Runner {
  /** For a function or a class. */
  define(node: Es.Function | Es.Class, scope: Scope): unknown
  callParent(args: unknown[], scope: Scope, node: Es.Node): void
  /** Throws if this is the call in which the script stands. */
  beforeCall(call: Call, scope: Scope): void
  afterAwait(scope: Scope): void
}

type Operator = (left: never, right: never) => unknown
const operators = new Map<string, Operator>()

/** Only primitives are combined, since an object could run code of the user's. */
function apply(operator: string, operands: unknown[]): unknown {
  const mayTakeObjects =
    /^(typeof|!|[=!]==)$/.test(operator) || (/^[=!]=$/.test(operator) && operands.some(one => one === null))
  if (!mayTakeObjects && operands.some(isReference)) throw UNKNOWABLE
  const source = operands.length === 1 ? `${operator} left` : `left ${operator} right`
  // eslint-disable-next-line @typescript-eslint/no-implied-eval -- the operator is one that the parser has read
  if (!operators.has(source)) operators.set(source, new Function('left', 'right', `return ${source}`) as Operator)
  return operators.get(source)!(...(operands as [never, never]))
}

/** What the source calls a function: `b` in `a.b()`, and in a compiler's `(0, a.b)()`. */
function verbOf(callee: Es.Node): string {
  if (callee.type === 'SequenceExpression') return verbOf(callee.expressions.at(-1)!)
  if (callee.type === 'MemberExpression') return verbOf(callee.property)
  if (callee.type === 'Literal') return String(callee.value)
  return callee.type === 'Identifier' ? callee.name : ''
}

export class Expressions {
  readonly calls: Calls

  constructor(
    private readonly heap: Heap,
    private readonly walker: Walker
  ) {
    this.calls = new Calls(heap, walker)
  }

  evaluate(node: Es.Node, scope: Scope): unknown {
    const { heap } = this
    switch (node.type) {
      case 'Literal':
        return node.value instanceof RegExp ? new RegExp(node.value) : node.value
      case 'Identifier':
        return this.#variable(node, scope)
      case 'ThisExpression':
        return scope.activation.self
      case 'TemplateLiteral':
        return heap.derive(this.#all(node.expressions, scope), (...values) =>
          node.quasis
            .map(
              ({ value }, at) => value.cooked! + (at < values.length ? (apply('+', ['', values[at]]) as string) : '')
            )
            .join('')
        )
      case 'ArrayExpression':
        return this.#array(node.elements, scope)
      case 'ObjectExpression':
        return this.#object(node, scope)
      case 'FunctionExpression':
      case 'ArrowFunctionExpression':
      case 'ClassExpression':
        return this.walker.define(node, scope)
      case 'MemberExpression':
        return this.#member(node, scope)
      case 'ChainExpression':
        return this.evaluate(node.expression, scope)
      case 'CallExpression':
      case 'NewExpression':
        return this.#call(node, node.callee, scope, () => this.#array(node.arguments, scope))
      case 'TaggedTemplateExpression':
        return this.#call(node, node.tag, scope, () => [
          stringsOf(node.quasi),
          ...this.#all(node.quasi.expressions, scope)
        ])
      case 'ImportExpression':
        return this.walker.require(this.evaluate(node.source, scope), 'import', scope.site(node))
      case 'AwaitExpression':
      case 'YieldExpression':
        return this.#await(node.argument, scope)
      case 'AssignmentExpression':
        return this.#assignment(node, scope)
      case 'UpdateExpression':
        return this.#update(node, scope)
      case 'UnaryExpression':
        return this.#unary(node, scope)
      case 'BinaryExpression':
        return heap.derive(this.#all([node.left, node.right], scope), (...values) => apply(node.operator, values))
      case 'LogicalExpression':
        return this.#logical(node.operator, this.evaluate(node.left, scope), () => this.evaluate(node.right, scope))
      case 'ConditionalExpression':
        return this.#conditional(node, scope)
      case 'SequenceExpression':
        for (const part of node.expressions.slice(0, -1)) this.discard(part, scope)
        return this.evaluate(node.expressions.at(-1)!, scope)
      case 'MetaProperty':
        return node.meta.name === 'import' ? metaOf(scope.script.file) : new Lazy()
      default:
        return new Lazy()
    }
  }

  /** For an expression that stands for its effect. */
  discard(node: Es.Node, scope: Scope): void {
    const before = this.heap.now
    if (node.type === 'LogicalExpression')
      return void this.#logical(node.operator, this.evaluate(node.left, scope), () => this.discard(node.right, scope))
    if (node.type === 'ConditionalExpression')
      return this.branch(this.truthOf(node.test, scope), taken =>
        this.discard(taken ? node.consequent : node.alternate, scope)
      )
    const value = this.evaluate(node, scope)
    if (value instanceof Operation && value.at >= before && !value.isKept) value.isStatement = true
  }

  /** Undefined if it cannot be told. */
  truthOf(test: Es.Node, scope: Scope): boolean | undefined {
    return this.#truth(this.evaluate(test, scope))
  }

  /** Where the condition is not known, goes both ways in doubt. */
  branch(truth: boolean | undefined, follow: (taken: boolean) => void): void {
    if (truth !== undefined) return follow(truth)
    for (const taken of [true, false]) this.heap.doubting(() => follow(taken))
  }

  /** `where` is the declaration or the assignment. */
  assign(pattern: Es.Node, value: unknown, scope: Scope, where: Es.Node): void {
    const { heap } = this
    const site = scope.site(where)
    if (pattern.type === 'Identifier') {
      const binding = scope.lookUp(pattern.name)
      if (binding instanceof VariableBinding) binding.assign(value, where)
      else if (!binding) this.#setGlobal(pattern.name, value, scope, where)
    } else if (pattern.type === 'MemberExpression') {
      const object = this.evaluate(pattern.object, scope)
      const key = this.keyOf(pattern, scope)
      if (object === globalThis && typeof key === 'string') this.#setGlobal(key, value, scope, where)
      else heap.set(object, key, value, site)
    } else if (pattern.type === 'AssignmentPattern') {
      this.assign(pattern.left, this.#orDefault(value, pattern.right, scope), scope, where)
    } else if (pattern.type === 'ObjectPattern') {
      for (const part of pattern.properties) {
        if (part.type === 'RestElement') this.assign(part.argument, new Lazy(), scope, where)
        else this.assign(part.value, this.#get(value, this.keyOf(part, scope), scope, part), scope, where)
      }
    } else if (pattern.type === 'ArrayPattern') {
      this.assignEach(pattern.elements, value, scope, where)
    }
  }

  assignEach(patterns: (Es.Node | null)[], list: unknown, scope: Scope, where: Es.Node): void {
    for (const [at, part] of patterns.entries()) {
      if (part?.type === 'RestElement')
        this.assign(part.argument, Array.isArray(list) ? this.heap.own(list.slice(at)) : new Lazy(), scope, where)
      else if (part) this.assign(part, this.heap.get(list, at, scope.site(part)), scope, where)
    }
  }

  keyOf(node: Es.MemberExpression | Es.Property | Es.MethodDefinition | Es.PropertyDefinition, scope: Scope): unknown {
    const key = node.type === 'MemberExpression' ? node.property : node.key
    if (key.type === 'PrivateIdentifier') return `#${key.name}`
    return key.type === 'Identifier' && !node.computed ? key.name : this.evaluate(key, scope)
  }

  #all(nodes: Es.Node[], scope: Scope): unknown[] {
    return nodes.map(node => this.evaluate(node, scope))
  }

  #truth(value: unknown): boolean | undefined {
    return ifKnown(() => {
      const forced = this.heap.force(value)
      if (!(forced instanceof Operation)) return Boolean(forced)
      const isObject = forced.how === 'new' || forced.how === 'load' || forced.how === 'interop'
      const found = isObject ? { value: true } : this.heap.liveOf(forced)
      if (!found) throw UNKNOWABLE
      return Boolean(found.value)
    })?.value
  }

  #variable(node: Es.Identifier, scope: Scope): unknown {
    const binding = scope.lookUp(node.name)
    if (!binding) return this.heap.get(globalThis, node.name, scope.site(node))
    const { value } = binding
    // It may be a package that came from where the trace has not been.
    const live = value instanceof Lazy && !value.hasSource ? value.live?.() : undefined
    const adopted = live && this.heap.adopt(live.value, scope.site(node))
    return adopted instanceof Operation ? adopted : value
  }

  #setGlobal(name: string, value: unknown, scope: Scope, where: Es.Node): void {
    if (value instanceof Operation) value.isKept = true
    if (value instanceof Operation && STANDARD_GLOBALS.has(name))
      this.heap.set(globalThis, name, value, scope.site(where))
    if (isReference(value) && !(value instanceof Lazy)) scope.globals.define(name, () => value)
  }

  #get(object: unknown, key: unknown, scope: Scope, node: Es.Node): unknown {
    return object === LIBRARY ? LIBRARY : this.heap.get(object, key, scope.site(node))
  }

  #member(node: Es.MemberExpression, scope: Scope): unknown {
    const object = this.evaluate(node.object, scope)
    if (node.optional && (object === undefined || object === null)) return undefined
    return this.#get(object, this.keyOf(node, scope), scope, node)
  }

  #orDefault(value: unknown, fallback: Es.Node, scope: Scope): unknown {
    const known =
      value instanceof Operation ? (this.heap.liveOf(value) ?? { value }) : ifKnown(() => this.heap.force(value))
    if (!known) return new Lazy()
    return known.value === undefined ? this.evaluate(fallback, scope) : value
  }

  /** Lazy if something of an unknown length is spread into it. */
  #array(elements: (Es.Node | null)[], scope: Scope): unknown[] | Lazy {
    const parts = elements.map(element =>
      element?.type === 'SpreadElement'
        ? this.calls.itemsOf(this.evaluate(element.argument, scope))
        : [element ? this.evaluate(element, scope) : undefined]
    )
    return parts.includes(undefined) ? new Lazy() : this.heap.own(parts.flat())
  }

  #object({ properties }: Es.ObjectExpression, scope: Scope): object {
    const { heap } = this
    const object = heap.own({})
    for (const part of properties) {
      const site = scope.site(part)
      if (part.type === 'SpreadElement') this.calls.copyInto(object, this.evaluate(part.argument, scope), site)
      else if (part.kind === 'init') heap.set(object, this.keyOf(part, scope), this.evaluate(part.value, scope), site)
      else this.#accessor(object, part, scope)
    }
    return object
  }

  #accessor(object: object, part: Es.Property, scope: Scope): void {
    const key = this.keyOf(part, scope)
    const descriptor = { [part.kind]: this.evaluate(part.value, scope), enumerable: true, configurable: true }
    if (typeof key === 'string') Object.defineProperty(object, key, descriptor)
    else this.heap.spoil(object)
  }

  #call(node: Es.Node, callee: Es.Node, scope: Scope, readArgs: () => unknown[] | Lazy): unknown {
    const verb = verbOf(callee)
    const helper = node.type === 'CallExpression' ? helperNamed(verb) : undefined
    const isMethod = callee.type === 'MemberExpression' && node.type !== 'NewExpression'
    const target = helper
      ? {}
      : isMethod
        ? { self: this.evaluate(callee.object, scope), key: this.keyOf(callee, scope) }
        : { callee: this.evaluate(callee, scope) }
    const list = readArgs()
    const call: Call = { ...target, args: list instanceof Lazy ? [list] : list, verb, site: scope.site(node) }
    if (helper) return helper({ heap: this.heap, calls: this.calls, runner: this.walker }, call)
    this.walker.beforeCall(call, scope)
    if (callee.type === 'Super') return this.walker.callParent(call.args, scope, node)
    return node.type === 'NewExpression' ? this.calls.construct(call) : this.calls.call(call)
  }

  #await(argument: Es.Node | null | undefined, scope: Scope): unknown {
    const value = argument ? this.evaluate(argument, scope) : undefined
    // What the user's own async function returns was made without waiting, if it is not the call that is awaited.
    const isOfPackage = value instanceof Operation && value.how === 'call'
    if (isOfPackage && (value.site.node === argument || !value.isKept)) value.isAwaited = true
    this.walker.afterAwait(scope)
    return value
  }

  #assignment(node: Es.AssignmentExpression, scope: Scope): unknown {
    const operator = node.operator.slice(0, -1)
    const store = (value: unknown): unknown => {
      this.assign(node.left, value, scope, node)
      return value
    }
    const right = (): unknown => this.evaluate(node.right, scope)
    if (operator === '') return store(right())
    const left = this.evaluate(node.left, scope)
    if (operator === '||' || operator === '&&' || operator === '??')
      return this.#logical(operator, left, () => store(right()))
    return store(this.heap.derive([left, right()], (...values) => apply(operator, values)))
  }

  #update(node: Es.UpdateExpression, scope: Scope): unknown {
    const before = this.evaluate(node.argument, scope)
    const after = this.heap.derive([before, node.operator === '++' ? -1 : 1], (...values) => apply('-', values))
    this.assign(node.argument, after, scope, node)
    return node.prefix ? after : before
  }

  #unary(node: Es.UnaryExpression, scope: Scope): unknown {
    const { operator, argument } = node
    if (operator === 'void') return this.discard(argument, scope)
    if (operator === 'delete' && argument.type === 'MemberExpression')
      return this.heap.delete(this.evaluate(argument.object, scope), this.keyOf(argument, scope), scope.site(node))
    const value = this.evaluate(argument, scope)
    const truth = operator === '!' && value instanceof Operation ? this.#truth(value) : undefined
    return truth === undefined ? this.heap.derive([value], operand => apply(operator, [operand])) : !truth
  }

  #logical(operator: Es.LogicalOperator, left: unknown, right: () => unknown): unknown {
    const truth = operator === '??' ? this.#isPresent(left) : this.#truth(left)
    if (truth !== undefined) return truth === (operator === '&&') ? right() : left
    this.heap.doubting(right)
    return new Lazy()
  }

  #isPresent(value: unknown): boolean | undefined {
    const isMade = value instanceof Operation && value.how !== 'get'
    const found = value instanceof Operation ? this.heap.liveOf(value) : ifKnown(() => this.heap.force(value))
    if (!found) return isMade || undefined
    return found.value !== undefined && found.value !== null
  }

  #conditional(node: Es.ConditionalExpression, scope: Scope): unknown {
    const truth = this.truthOf(node.test, scope)
    const values: unknown[] = []
    this.branch(truth, taken => values.push(this.evaluate(taken ? node.consequent : node.alternate, scope)))
    return truth === undefined ? new Lazy() : values[0]
  }
}

function stringsOf({ quasis }: Es.TemplateLiteral): unknown {
  return Object.assign(
    quasis.map(({ value }) => value.cooked),
    { raw: quasis.map(({ value }) => value.raw) }
  )
}

const metaOf = (file: string): object => ({ url: pathToFileURL(file).href, filename: file, dirname: dirname(file) })
