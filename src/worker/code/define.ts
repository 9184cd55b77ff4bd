import { Script } from 'node:vm'
import { type Lineage, RUNTIME_NAME as RT, type Unit } from '../../protocol/code/code.js'
import { fileNameOf } from './stacks.js'

export type Evaluator = (source: string) => unknown

/** What a unit's source sees as `__burla`. */
export interface UnitRuntime extends Lineage {
  parent?: unknown
  keys?: unknown[]
  /** What `super` refers to, for a method that travels without its class. */
  superHolder: object | null
  readonly branding: boolean
  read(cell: { v: unknown }): unknown
  require(load: number): unknown
  import(load: number): Promise<unknown>
  /** A class with `#members` passes in a way to evaluate code that can use them. */
  expose(evaluator: Evaluator): void
  /** The factory sets this; it gives the unit's variables their values. */
  bind?(values: unknown[]): void
}

type Factory = (runtime: UnitRuntime) => unknown

const MAX_INDENT = 500

/** The wrapper takes the first line. The source follows, padded so that V8 reports the line and column that it had. */
function factorySource(unit: Unit, blankLines: number): string {
  const names = unit.names.join()
  const variables = names && `var ${names};${RT}.bind=${RT}_values=>{[${names}]=${RT}_values};`
  const [open, close] = unit.form === 'method' ? [`{__proto__:${RT}.superHolder,`, '}'] : ['', '']
  const padding = unit.positions ? '' : '\n'.repeat(blankLines) + ' '.repeat(Math.min(unit.column, MAX_INDENT))
  return `(function(${RT}){${unit.strict ? '"use strict";' : ''}${variables}return(${open}\n${padding}${unit.source}\n${close})})`
}

/** Turns units back into functions. Closures from one unit share its compiled code, as they did on the client. */
export class Definer {
  readonly #factories = new Map<number, Factory>()

  constructor(private readonly units: Unit[]) {}

  /** `inside` is given for a function that uses the `#names` of a class. */
  define(index: number, runtime: UnitRuntime, inside?: Evaluator): object {
    const unit = this.units[index]!
    const filename = fileNameOf(unit, index)
    if (!this.#factories.has(index)) {
      const factory: unknown = inside
        ? inside(
            `${factorySource(unit, Math.max(0, unit.line - 1))}\n//# sourceURL=${filename.replace(/\s/g, encodeURIComponent)}`
          )
        : new Script(factorySource(unit, 0), {
            filename,
            lineOffset: unit.positions ? 0 : unit.line - 1
          }).runInThisContext()
      this.#factories.set(index, factory as Factory)
    }
    const made = this.#factories.get(index)!(runtime) as object
    if (unit.form === 'expression') return made
    const [method] = Object.values(Object.getOwnPropertyDescriptors(made)) as Record<string, object | undefined>[]
    return (method!.value ?? method!.get ?? method!.set)!
  }
}
