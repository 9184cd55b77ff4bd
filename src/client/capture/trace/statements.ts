// Follows the user's statements in the order in which they ran, up to where the script stands.
import { isDeepStrictEqual } from 'node:util'
import type * as Es from 'estree'
import { isReference } from '../modules/builtins.js'
import { covers } from '../source/scripts.js'
import { MAX_TURNS } from './calls.js'
import type { Expressions, Walker } from './expressions.js'
import { type Heap, ifKnown } from './heap.js'
import { type Scope, VariableBinding } from './scope.js'
import { isPending, Lazy } from './values.js'

/** A loop that has gone round this often with no package is not followed further. */
const IDLE_TURNS = 32

/** Thrown when the trace has come to where a function of the script stands. */
export const STANDS_HERE = new Error('the script stands here')

/** How a statement ended, if not by coming to its end. */
type Jump = { type: 'return' | 'break' | 'continue' | 'throw'; isSure: boolean } | undefined
type Loop = Es.ForStatement | Es.ForOfStatement | Es.ForInStatement | Es.WhileStatement | Es.DoWhileStatement

const standsIn = (node: Es.Node | null | undefined, { activation: { frame } }: Scope): boolean =>
  !!node && frame !== undefined && covers(node, frame.offset)

export class Statements {
  constructor(
    private readonly heap: Heap,
    private readonly expressions: Expressions,
    private readonly walker: Pick<Walker, 'define'> & { mayGoOn(): boolean }
  ) {}

  /** The variables of the statements are declared in `scope` already. */
  runAll(body: Es.Node[], scope: Scope): Jump {
    this.hoist(body, scope)
    let possible: Jump
    for (const [at, statement] of body.entries()) {
      const jump = this.#run(statement, scope)
      const hasGoneOn = body.slice(at + 1).some(later => standsIn(later, scope))
      if (!jump || hasGoneOn) continue
      if (jump.isSure) return possible ?? jump
      possible = jump
      this.heap.doubtTheRest()
    }
    return possible
  }

  hoist(body: Es.Node[], scope: Scope): void {
    for (const statement of body) {
      const node = (('declaration' in statement && statement.declaration) || statement) as Es.Node
      if (node.type === 'FunctionDeclaration' && node.id) this.#declare(node, scope)
    }
  }

  #declare(node: Es.FunctionDeclaration | Es.ClassDeclaration, scope: Scope): void {
    this.expressions.assign(node.id, this.walker.define(node, scope), scope, node)
  }

  #run(node: Es.Node, scope: Scope): Jump {
    const { doubt } = this.heap
    const jump = this.#follow(node, scope)
    if (standsIn(node, scope)) throw STANDS_HERE
    // After an `await` that may not be over, the rest stays in doubt. After a jump, the caller decides.
    if (jump) this.heap.doubt = doubt
    return jump
  }

  #follow(node: Es.Node, scope: Scope): Jump {
    const { expressions } = this
    switch (node.type) {
      case 'ExpressionStatement':
        return void expressions.discard(node.expression, scope)
      case 'VariableDeclaration':
        for (const one of node.declarations)
          if (one.init) expressions.assign(one.id, expressions.evaluate(one.init, scope), scope, one)
        return undefined
      case 'ClassDeclaration':
        return void this.#declare(node, scope)
      case 'ExportNamedDeclaration':
        return node.declaration ? this.#follow(node.declaration, scope) : undefined
      case 'ExportDefaultDeclaration':
        return void this.#exportDefault(node.declaration as Es.Node, scope)
      case 'BlockStatement':
      case 'StaticBlock':
        return this.runAll(node.body, scope.enter(node, scope.isCurrent && standsIn(node, scope)))
      case 'LabeledStatement':
        return this.#run(node.body, scope)
      case 'IfStatement':
        return this.#if(node, scope)
      case 'SwitchStatement':
        return this.#switch(node, scope)
      case 'TryStatement':
        return this.#try(node, scope)
      case 'ForStatement':
      case 'ForOfStatement':
      case 'ForInStatement':
      case 'WhileStatement':
      case 'DoWhileStatement':
        return this.#loop(node, scope)
      case 'ReturnStatement':
        scope.activation.results.push(node.argument ? expressions.evaluate(node.argument, scope) : undefined)
        return { type: 'return', isSure: true }
      case 'ThrowStatement':
        return { type: 'throw', isSure: true }
      case 'BreakStatement':
      case 'ContinueStatement':
        return { type: node.type === 'BreakStatement' ? 'break' : 'continue', isSure: !node.label }
      default:
        return undefined
    }
  }

  #exportDefault(node: Es.Node, scope: Scope): void {
    const isDeclaration = node.type === 'FunctionDeclaration' || node.type === 'ClassDeclaration'
    if (isDeclaration && node.id) this.#follow(node, scope)
    const value = !isDeclaration
      ? this.expressions.evaluate(node, scope)
      : node.id
        ? scope.lookUp(node.id.name)?.value
        : this.walker.define(node, scope)
    scope.define('default', () => value)
  }

  /** Code that may not have run. A throw there is taken not to have happened, since the script has gone on. */
  #maybe(run: () => Jump): Jump {
    const jump = this.heap.doubting(run)
    return jump && jump.type !== 'throw' ? { ...jump, isSure: false } : undefined
  }

  #if({ test, consequent, alternate }: Es.IfStatement, scope: Scope): Jump {
    const guess = this.expressions.truthOf(test, scope)
    const truth = standsIn(consequent, scope) || (standsIn(alternate, scope) ? false : guess)
    const run = (node: Es.Node | null | undefined): Jump => (node ? this.#run(node, scope) : undefined)
    if (truth !== undefined) return run(truth ? consequent : alternate)
    return [consequent, alternate].map(node => this.#maybe(() => run(node))).find(Boolean)
  }

  #switch(node: Es.SwitchStatement, outer: Scope): Jump {
    const { cases } = node
    const scope = outer.enter(node, outer.isCurrent && standsIn(node, outer))
    const known = (test: Es.Node): unknown => this.heap.known(this.expressions.evaluate(test, scope))
    const standing = cases.findIndex(one => standsIn(one, scope))
    const first =
      standing >= 0
        ? standing
        : ifKnown(() => {
            const value = known(node.discriminant)
            const match = cases.findIndex(({ test }) => test && known(test) === value)
            return match >= 0 ? match : cases.findIndex(({ test }) => !test)
          })?.value
    const from = (at: number): Jump => {
      const jump =
        at < 0
          ? undefined
          : this.runAll(
              cases.slice(at).flatMap(one => one.consequent),
              scope
            )
      return jump?.type === 'break' ? undefined : jump
    }
    return first === undefined ? cases.map((_, at) => this.#maybe(() => from(at))).find(Boolean) : from(first)
  }

  #try({ block, handler, finalizer }: Es.TryStatement, scope: Scope): Jump {
    const { heap } = this
    const { isTrying } = heap
    heap.isTrying ||= !!handler && !standsIn(block, scope)
    let jump: Jump
    try {
      jump = standsIn(handler, scope) ? this.#maybe(() => this.#run(block, scope)) : this.#run(block, scope)
    } finally {
      heap.isTrying = isTrying
    }
    if (handler) {
      const inner = scope.enter(handler, scope.isCurrent && standsIn(handler, scope))
      if (handler.param) this.expressions.assign(handler.param, new Lazy(), inner, handler)
      if (standsIn(handler, scope) || jump?.type === 'throw') jump = this.#run(handler.body, inner)
      else heap.doubting(() => this.#run(handler.body, inner))
    }
    return (finalizer && this.#run(finalizer, scope)) ?? jump
  }

  #loop(node: Loop, outer: Scope): Jump {
    const { heap } = this
    const { activation } = outer
    const isHere = standsIn(node.body, outer)
    const next = this.#turnsOf(node, outer)
    const { frame } = activation
    const passThrough = (scope: Scope): Jump => {
      // An earlier turn has gone past the place where the script stands now.
      activation.frame = undefined
      try {
        return this.#run(node.body, scope)
      } finally {
        activation.frame = frame
      }
    }
    const before = heap.now
    for (let count = 0; count < MAX_TURNS && heap.isThorough && this.walker.mayGoOn(); count++) {
      const turn = count < IDLE_TURNS || heap.now > before ? next() : 'unknown'
      if (turn === 'over' && !isHere) return undefined
      if (typeof turn === 'string') break
      const isPresent = isHere ? this.#isPresentTurn(turn) : false
      if (isPresent === undefined) break
      turn.isCurrent = isPresent
      const jump = isPresent ? this.#run(node.body, turn) : passThrough(turn)
      if (jump?.isSure === false && jump.type !== 'continue') break
      if (jump && jump.type !== 'continue' && !isHere) return jump.type === 'break' ? undefined : jump
    }
    const jump = this.#maybe(() => passThrough(this.#unknownTurn(node, outer, false)))
    if (isHere) this.#run(node.body, this.#unknownTurn(node, outer, outer.isCurrent))
    return jump?.type === 'return' ? jump : undefined
  }

  /** Gives the scope of each turn. */
  #turnsOf(node: Loop, outer: Scope): () => Scope | 'over' | 'unknown' {
    const { expressions, heap } = this
    if (node.type === 'ForOfStatement' || node.type === 'ForInStatement') {
      const subject = expressions.evaluate(node.right, outer)
      const list =
        node.type === 'ForOfStatement' ? subject : heap.derive([subject], object => Object.keys(object as object))
      const items = expressions.calls.itemsOf(list)
      return () =>
        !items ? 'unknown' : items.length === 0 ? 'over' : this.#turnWith(node, items.shift(), outer, false)
    }
    let last: Scope | undefined
    return () => {
      const scope = outer.enter(node, false)
      if (node.type === 'ForStatement') this.#advance(node, scope, last)
      const isFirstOfDo = node.type === 'DoWhileStatement' && !last
      const truth = isFirstOfDo || !node.test || expressions.truthOf(node.test, scope)
      last = scope
      return truth === undefined ? 'unknown' : truth ? scope : 'over'
    }
  }

  #advance(node: Es.ForStatement, scope: Scope, last: Scope | undefined): void {
    const { init, update } = node
    if (!last && init?.type === 'VariableDeclaration') this.#follow(init, scope)
    else if (!last && init) this.expressions.discard(init, scope)
    if (!last) return
    for (const [at, binding] of scope.own().entries()) binding.value = last.own()[at]!.value
    if (update) this.expressions.discard(update, scope)
  }

  #turnWith(node: Es.ForOfStatement | Es.ForInStatement, item: unknown, outer: Scope, isCurrent: boolean): Scope {
    const scope = outer.enter(node, isCurrent)
    const declarator = node.left.type === 'VariableDeclaration' ? node.left.declarations[0]! : undefined
    this.expressions.assign(declarator?.id ?? node.left, item, scope, declarator ?? node)
    return scope
  }

  #unknownTurn(node: Loop, outer: Scope, isCurrent: boolean): Scope {
    if (node.type === 'ForOfStatement' || node.type === 'ForInStatement')
      return this.#turnWith(node, new Lazy(), outer, isCurrent)
    const scope = outer.enter(node, isCurrent)
    for (const binding of scope.own()) if (binding instanceof VariableBinding) binding.assign(new Lazy(), node)
    if (node.type === 'ForStatement' && node.update && !isCurrent) this.expressions.discard(node.update, scope)
    return scope
  }

  /** Whether the loop's variables are now what they are in the running script. Undefined if that cannot be told. */
  #isPresentTurn(turn: Scope): boolean | undefined {
    turn.isCurrent = true
    const pairs = turn.own().map(binding => [binding.value, binding.live()] as const)
    turn.isCurrent = false
    const holdsCode = (value: unknown): boolean =>
      typeof value === 'function' ||
      isPending(value) ||
      (isReference(value) && Object.values(value).some(part => typeof part === 'function' || isPending(part)))
    const comparable = pairs.filter(([value, live]) => live && !holdsCode(value))
    return comparable.length === 0
      ? undefined
      : comparable.every(([value, live]) => isDeepStrictEqual(value, live!.value))
  }
}
