import type { Debugger } from 'node:inspector'
import { isAbsolute, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parse } from 'acorn'
import { analyze, type Reference } from 'eslint-scope'
import type { Node, Program } from 'estree'
import { enableDebugger, parsedScripts, post } from '../inspect/session.js'

/** What V8 counts as the end of a line. */
export const LINE_BREAK = /\r\n|[\n\r\u2028\u2029]/g

export function lineStartsOf(text: string): number[] {
  return [0, ...[...text.matchAll(LINE_BREAK)].map(match => match.index + match[0].length)]
}

export function startOf(node: Node): number {
  return node.range![0]
}

export function endOf(node: Node): number {
  return node.range![1]
}

export function contains(outer: Node, inner: Node): boolean {
  return startOf(outer) <= startOf(inner) && endOf(inner) <= endOf(outer)
}

export function childrenOf(node: Node): Node[] {
  return (Object.values(node) as unknown[])
    .flat()
    .filter((child): child is Node => typeof (child as Node | null)?.type === 'string')
}

export interface Syntax {
  program: Program
  scopes: ReturnType<typeof analyze>
  references: Map<Node, Reference>
}

/** Source as V8 compiled it, which after tsx or type stripping is not what is on disk. */
export class Script {
  /** Where its imports resolve from. Code typed into the REPL or `node -e` counts as in the working directory. */
  readonly file: string
  #source: string | undefined
  #syntax: Syntax | undefined
  #lineStarts: number[] | undefined

  constructor(readonly parsed: Debugger.ScriptParsedEventDataType) {
    const { url } = parsed
    this.file = url.startsWith('file:') ? fileURLToPath(url) : isAbsolute(url) ? url : join(process.cwd(), '[eval]')
  }

  get source(): string {
    if (this.#source === undefined) {
      enableDebugger()
      this.#source = post<Debugger.GetScriptSourceReturnType>('Debugger.getScriptSource', {
        scriptId: this.parsed.scriptId
      }).scriptSource
    }
    return this.#source
  }

  get syntax(): Syntax {
    if (this.#syntax) return this.#syntax
    const sourceType = this.parsed.isModule ? 'module' : 'script'
    const program = parse(this.source, {
      ecmaVersion: 'latest',
      sourceType,
      ranges: true,
      allowReturnOutsideFunction: true,
      allowSuperOutsideMethod: true,
      checkPrivateFields: false
    }) as unknown as Program
    const scopes = analyze(program, {
      ecmaVersion: 2022,
      sourceType,
      nodejsScope: sourceType === 'script',
      ignoreEval: true
    })
    const references = new Map(
      scopes.scopes.flatMap(scope => scope.references).map(reference => [reference.identifier as Node, reference])
    )
    return (this.#syntax = { program, scopes, references })
  }

  text(node: Node): string {
    return this.source.slice(startOf(node), endOf(node))
  }

  offsetOf({ lineNumber, columnNumber = 0 }: Debugger.Location): number {
    const line = lineNumber - this.parsed.startLine
    return this.#lines()[line]! + columnNumber - (line === 0 ? this.parsed.startColumn : 0)
  }

  positionOf(offset: number): { line: number; column: number } {
    const line = this.#lines().findLastIndex(start => start <= offset)
    return { line, column: offset - this.#lines()[line]! }
  }

  #lines(): number[] {
    return (this.#lineStarts ??= lineStartsOf(this.source))
  }
}

/** Undefined stands for one of Node's own scripts. */
const scripts = new Map<string, Script | undefined>()

export function scriptById(scriptId: string): Script | undefined {
  if (!scripts.has(scriptId)) {
    if (!parsedScripts.has(scriptId)) enableDebugger()
    const parsed = parsedScripts.get(scriptId)
    scripts.set(scriptId, parsed && new Script(parsed))
  }
  return scripts.get(scriptId)
}

/** The scripts that were loaded from files, as of the last capture that met a new one. */
export function scriptsFromFiles(): Script[] {
  return [...parsedScripts.values()]
    .filter(({ url }) => url.startsWith('file:') || isAbsolute(url))
    .map(({ scriptId }) => scriptById(scriptId)!)
}
