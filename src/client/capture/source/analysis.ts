import type { Debugger } from 'node:inspector'
import type { Variable } from 'eslint-scope'
import type { CallExpression, Class, Identifier, ImportExpression, MethodDefinition, Node, Property } from 'estree'
import { getOrAdd } from '../../../base/collections.js'
import { Refusal } from '../../../protocol/values/refusal.js'
import { type ClassShape, classShapeOf } from './class-shape.js'
import { childrenOf, contains, endOf, type Script, startOf } from './scripts.js'

export interface MemberUse {
  called: boolean
  written: boolean
}

export interface FreeVariable {
  name: string
  /** Absent for globals, and for what CommonJS provides. */
  declaration?: Variable
  uses: { node: Identifier; shorthand: boolean; called: boolean }[]
  written: boolean
  members: Map<string, MemberUse>
  /** Every use is `name.member`, so a module need not travel whole. */
  onlyMembers: boolean
}

export interface ModuleLoad {
  node: CallExpression | ImportExpression
  specifier: string | undefined
  /** The variable that is called, for all but `import()`. */
  callee?: string
}

/** What one function's source takes from around it. */
export interface Analysis {
  script: Script
  node: Node
  /** The `toString()` of the function is `script.source.slice(start, end)`. */
  start: number
  end: number
  /** Set for methods, getters and setters. */
  method?: MethodDefinition | Property
  class?: ClassShape
  /** It is a class of which only the source is at hand, and travels as a function that defines it. */
  isThunk?: boolean
  strict: boolean
  free: Map<string, FreeVariable>
  outerThis: Node[]
  importMeta: Node[]
  loads: ModuleLoad[]
  /** The class whose `#names` or `super` it uses. */
  home?: Class
}

/** `require`, what bundlers rename it to, and Vitest's `import()`. */
const LOADER_NAME = /^(_*require\d*|__vite_ssr_dynamic_import__)$/
/** Compilers pass `this` to these whether or not the body needs it. */
const ASYNC_HELPER = /^__(awaiter|async|generator)$/

const isFunction = (node: Node): boolean => node.type === 'FunctionExpression' || node.type === 'FunctionDeclaration'
const isClass = (node: Node): node is Class & Node =>
  node.type === 'ClassExpression' || node.type === 'ClassDeclaration'

export const textOf = ({ script, start, end }: Analysis): string => script.source.slice(start, end)

export function literalText(node: Node | undefined): string | undefined {
  if (node?.type === 'Literal' && typeof node.value === 'string') return node.value
  return node?.type === 'TemplateLiteral' && node.expressions.length === 0
    ? (node.quasis[0]!.value.cooked ?? undefined)
    : undefined
}

export function memberName(node: Node | undefined, object: Node): string | undefined {
  if (node?.type !== 'MemberExpression' || node.object !== object) return undefined
  return node.computed
    ? literalText(node.property)
    : node.property.type === 'Identifier'
      ? node.property.name
      : undefined
}

function isCalled(node: Node, parent: Node | undefined): boolean {
  return (
    (parent?.type === 'CallExpression' && parent.callee === node) ||
    (parent?.type === 'TaggedTemplateExpression' && parent.tag === node)
  )
}

function isWritten(node: Node, parent: Node | undefined): boolean {
  return parent?.type === 'UpdateExpression' || (parent?.type === 'AssignmentExpression' && parent.left === node)
}

/** The node whose `this` applies at the end of `path`, which runs from the outside in. */
function thisOwner(path: Node[]): Node | undefined {
  return path.findLast(
    (node, at) =>
      isFunction(node) ||
      node.type === 'StaticBlock' ||
      (node.type === 'PropertyDefinition' && node.value === path[at + 1])
  )
}

function mentionsThis(node: Node): boolean {
  if (node.type === 'CallExpression' && node.callee.type === 'Identifier' && ASYNC_HELPER.test(node.callee.name)) {
    return node.arguments.slice(1).flatMap(childrenOf).some(mentionsThis)
  }
  return node.type === 'ThisExpression' || (!isFunction(node) && childrenOf(node).some(mentionsThis))
}

function declaresPrivate(node: Node, name: string): boolean {
  return (
    isClass(node) &&
    node.body.body.some(
      member => 'key' in member && member.key?.type === 'PrivateIdentifier' && member.key.name === name
    )
  )
}

class Analyser {
  readonly #path: Node[] = []

  constructor(
    private readonly result: Analysis,
    private readonly around: Node[]
  ) {}

  walk(node: Node): void {
    if (this.result.class?.notShipped.has(node)) return
    this.#path.push(node)
    this.#note(node, this.#path.at(-2))
    for (const child of childrenOf(node)) this.walk(child)
    this.#path.pop()
  }

  #note(node: Node, parent: Node | undefined): void {
    switch (node.type) {
      case 'Identifier':
        return this.#identifier(node, parent)
      case 'ThisExpression':
        if (thisOwner(this.#path)) return
        if (parent?.type === 'CallExpression' && parent.arguments[0] === node && !mentionsThis(parent)) return
        return void this.result.outerThis.push(node)
      case 'Super':
        return this.#super()
      case 'PrivateIdentifier':
        if (!this.#path.some(outer => declaresPrivate(outer, node.name)))
          this.#needHome(this.around.findLast(outer => declaresPrivate(outer, node.name)))
        return
      case 'MetaProperty':
        if (node.meta.name === 'import') this.result.importMeta.push(node)
        else if (!thisOwner(this.#path))
          throw new Refusal('an arrow function that uses new.target', 'Copy it into a variable first.')
        return
      case 'ImportExpression':
        return void this.result.loads.push({ node, specifier: literalText(node.source) })
      case 'WithStatement':
        throw new Refusal(
          'a function with a `with` statement, so its variables cannot be known',
          'Name the object in each access.'
        )
      default:
    }
  }

  #super(): void {
    const owner = thisOwner(this.#path)
    if (owner && owner !== this.result.node) return
    const inClass = this.result.method?.type === 'MethodDefinition'
    if (!owner || !inClass)
      throw new Refusal(
        'a function that uses `super` outside a class method',
        'Call the parent’s method through a variable.'
      )
    this.#needHome(this.around.findLast(isClass))
  }

  #needHome(node: Node | undefined): void {
    // The innermost class sees the names of those around it.
    if (node && isClass(node) && (!this.result.home || contains(this.result.home, node))) this.result.home = node
  }

  #identifier(node: Identifier, parent: Node | undefined): void {
    const reference = this.result.script.syntax.references.get(node)
    const declaration = reference?.resolved ?? undefined
    if (
      !reference ||
      (declaration && contains(this.result.node, declaration.scope.block) && declaration.scope.block.type !== 'Program')
    )
      return
    const { name } = node
    const called = isCalled(node, parent)
    if (name === 'eval' && called)
      throw new Refusal(
        'a function that calls eval(), so its variables cannot be known',
        'Use `new Function(…)` or `(0, eval)(…)`.'
      )
    if (name === 'arguments')
      throw new Refusal(
        'an arrow function that uses the `arguments` of the function around it',
        'Use a rest parameter there.'
      )
    if (parent?.type === 'CallExpression' && called && LOADER_NAME.test(name)) {
      return void this.result.loads.push({ node: parent, specifier: literalText(parent.arguments[0]), callee: name })
    }
    const variable: FreeVariable = this.result.free.get(name) ?? {
      name,
      declaration,
      uses: [],
      written: false,
      members: new Map(),
      onlyMembers: true
    }
    this.result.free.set(name, variable)
    const grandparent = this.#path.at(-3)
    const property = parent?.type === 'AssignmentPattern' && parent.left === node ? grandparent : parent
    variable.uses.push({ node, called, shorthand: property?.type === 'Property' && property.shorthand })
    variable.written ||= reference.isWrite()
    const member = memberName(parent, node)
    if (member === undefined) return void (variable.onlyMembers = false)
    const use = variable.members.get(member)
    variable.members.set(member, {
      called: use?.called === true || isCalled(parent!, grandparent),
      written: use?.written === true || isWritten(parent!, grandparent)
    })
  }
}

/** The nodes from the program down to the function or class whose text spans `start` to `end`. */
function pathTo(program: Node, start: number, end: number): Node[] | undefined {
  const path: Node[] = []
  for (
    let node: Node | undefined = program;
    node;
    node = childrenOf(node).findLast(child => startOf(child) < end && end <= endOf(child))
  ) {
    path.push(node)
    const callable = isFunction(node) || isClass(node) || node.type === 'ArrowFunctionExpression'
    if (callable && startOf(node) >= start && endOf(node) === end) return path
  }
  return undefined
}

function analyse(script: Script, location: Debugger.Location, text: string): Analysis {
  const start = script.source.lastIndexOf(text, script.offsetOf(location))
  const end = start + text.length
  const around = start < 0 ? undefined : pathTo(script.syntax.program, start, end)
  const node = around?.pop()
  if (!around || !node)
    throw new Refusal('a function whose source cannot be found', 'Wrap it in a function of your own that creates it.')
  const method = startOf(node) > start ? (around.at(-1) as MethodDefinition | Property) : undefined
  return walked({ script, node, start, end, method, class: isClass(node) ? classShapeOf(node) : undefined }, around)
}

function walked(
  found: Pick<Analysis, 'script' | 'node' | 'start' | 'end'> & Partial<Analysis>,
  around: Node[]
): Analysis {
  const result: Analysis = {
    ...found,
    strict: found.script.syntax.scopes.acquire(found.node)?.upper?.isStrict ?? false,
    free: new Map(),
    outerThis: [],
    importMeta: [],
    loads: []
  }
  new Analyser(result, around).walk(found.node)
  return result
}

const analysesOfNodes = new WeakMap<Node, Analysis>()

/** For a function or class that the running script no longer shows. */
export function analysisOfNode(script: Script, node: Node): Analysis {
  return getOrAdd(analysesOfNodes, node, () => {
    const around = pathTo(script.program, startOf(node), endOf(node))!.slice(0, -1)
    const parent = around.at(-1)!
    const isInObject = parent.type === 'Property' && (parent.method || parent.kind !== 'init')
    const method = isInObject || parent.type === 'MethodDefinition' ? parent : undefined
    const start = startOf(method ?? node) + (/^static\s+/.exec(method ? script.text(method) : '')?.[0].length ?? 0)
    return walked({ script, node, start, end: endOf(node), method, isThunk: isClass(node) }, around)
  })
}

const analyses = new WeakMap<Script, Map<string, Analysis>>()

/** Cached by place in the script. It says nothing about values, so it never goes stale. */
export function analysisOf(fn: object, script: Script, location: Debugger.Location): Analysis {
  const text = Function.prototype.toString.call(fn)
  const key = `${location.lineNumber}:${location.columnNumber}:${text.length}`
  const known = analyses.get(script) ?? new Map<string, Analysis>()
  analyses.set(script, known)
  try {
    if (!known.has(key)) known.set(key, analyse(script, location, text))
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error
    throw new Refusal(
      `a function in ${script.file}, which has syntax that burla-node cannot read (${error.message})`,
      'Move the function to another file.'
    )
  }
  return known.get(key)!
}
