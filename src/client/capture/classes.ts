import type { MethodDefinition, Node } from 'estree'
import { debugFor } from '../../base/debug.js'
import {
  accessorSource,
  type AnyClass,
  type PrivateAccessor,
  type PrivateClass
} from '../../protocol/code/ref-table.js'
import type { AnyFunction } from '../../protocol/values/kinds.js'
import { Refusal } from '../../protocol/values/refusal.js'
import { evaluateInside, visit } from './inspect/enter.js'
import { lookUp } from './inspect/internals.js'
import { type Analysis, literalText, memberName } from './source/analysis.js'
import type { ClassShape, Member } from './source/class-shape.js'

const debug = debugFor('client')

/** A live class, read beside its source. */
export class LiveClass {
  readonly #shape: ClassShape

  constructor(
    private readonly value: AnyFunction,
    private readonly analysis: Analysis
  ) {
    this.#shape = analysis.class!
  }

  /** The source may say `[name]`, and `name` may have changed since; the key is wherever the method is now. */
  computedKeys(scopes: object[]): PropertyKey[] {
    return this.#shape.computed.map(member => {
      const key = member.type === 'MethodDefinition' ? this.#keyHolding(member) : this.#evaluate(member.key, scopes)
      if (typeof key === 'string' || typeof key === 'number' || typeof key === 'symbol') return key
      throw new Refusal(
        `a class whose key [${this.analysis.script.text(member.key)}] cannot be worked out`,
        'Set that property in the constructor.'
      )
    })
  }

  /** Compares the class, or its prototype, with what its source alone would give. */
  changes(isStatic: boolean, keys: PropertyKey[]): { added: PropertyKey[]; removed: PropertyKey[] } {
    const holder = this.#holder(isStatic)
    const declared = new Map<PropertyKey, boolean>(
      isStatic ? [] : [['constructor', Reflect.get(holder, 'constructor') === this.value]]
    )
    for (const method of this.#shape.methods.filter(candidate => candidate.static === isStatic)) {
      const key = method.computed ? keys[this.#shape.computed.indexOf(method)]! : this.#plainKey(method)
      declared.set(key, this.#methodAt(method, key) !== undefined && declared.get(key) !== false)
    }
    return {
      added: Reflect.ownKeys(holder).filter(key => !declared.get(key)),
      removed: [...declared.keys()].filter(key => !Object.hasOwn(holder, key))
    }
  }

  /** Goes in through a method if there is one, since entering a constructor runs the field initialisers. */
  evaluateInside(expression: string): { value: unknown } | undefined {
    for (const method of this.#shape.methods) {
      const key = method.computed ? this.#keyHolding(method) : this.#plainKey(method)
      const fn = key === undefined ? undefined : this.#methodAt(method, key)
      const outcome = fn && evaluateInside(fn, expression)
      if (outcome) return outcome
    }
    return this.#shape.constructorNode && evaluateInside(this.value, expression, true)
  }

  privateClass(): PrivateClass | undefined {
    const { privates, inert } = this.#shape
    if (!privates) return undefined
    const fail = (): never => {
      throw new Refusal(
        `an instance of ${this.value.name}, whose #fields cannot be reached`,
        'Give the class a method, or use plain data.'
      )
    }
    let accessors: PrivateAccessor[] | undefined =
      privates.fields.length + privates.staticFields.length === 0 ? [] : undefined
    return {
      value: this.value as unknown as AnyClass,
      privates,
      accessors: () =>
        (accessors ??= (this.evaluateInside(accessorSource(privates)) ?? fail()).value as PrivateAccessor[]),
      brand: (construct, parent) => {
        try {
          if (inert) return construct()
        } catch (error) {
          // It did not like the made-up arguments; the slow way does not give it the chance.
          debug('cannot construct a class of %s with made-up arguments: %s', this.analysis.script.file, error)
        }
        const stopped = visit({
          pauseIn: parent ?? this.value,
          start: construct,
          expression: 'this',
          inCaller: parent !== undefined
        })
        return (stopped ?? fail()).value as object
      }
    }
  }

  #holder(isStatic: boolean): object {
    return isStatic ? this.value : (this.value.prototype as object)
  }

  #plainKey({ key }: Member): string {
    return key.type === 'Literal' ? String(key.value) : (key as { name: string }).name
  }

  #methodAt(method: MethodDefinition, key: PropertyKey): AnyFunction | undefined {
    const descriptor = Object.getOwnPropertyDescriptor(this.#holder(method.static), key) as
      Record<string, unknown> | undefined
    const fn = descriptor?.[method.kind === 'method' ? 'value' : method.kind]
    const source = this.analysis.script.text(method)
    const text = typeof fn === 'function' ? Function.prototype.toString.call(fn) : undefined
    return text !== undefined && source.endsWith(text) && /^(static\b[^]*)?$/.test(source.slice(0, -text.length))
      ? (fn as AnyFunction)
      : undefined
  }

  #keyHolding(method: MethodDefinition): PropertyKey | undefined {
    return Reflect.ownKeys(this.#holder(method.static)).find(key => this.#methodAt(method, key))
  }

  #evaluate(key: Node, scopes: object[]): unknown {
    if (key.type === 'MemberExpression')
      return Reflect.get(Object(this.#evaluate(key.object, scopes)) as object, memberName(key, key.object) ?? '')
    if (key.type !== 'Identifier') return literalText(key)
    const variable = lookUp(scopes, key.name)
    return variable.found ? variable.value : Reflect.get(globalThis, key.name)
  }
}
