import { readFileSync } from 'node:fs'
import type { Debugger } from 'node:inspector'
import { createRequire } from 'node:module'
import { dirname, isAbsolute, join } from 'node:path'
import { parse } from 'acorn'
import { analyze, type Reference, type Variable } from 'eslint-scope'
import type { Node, Program } from 'estree'
import { getOrAdd } from '../../../base/collections.js'
import { debugFor } from '../../../base/debug.js'
import { pathOfUrl } from '../../../base/paths.js'
import { packageDirOf } from '../../../machine/package-dirs.js'
import { enableDebugger, parsedScripts, post } from '../inspect/session.js'

const debug = debugFor('client')

/** A longer script is a bundle, which takes seconds to parse. */
const MAX_READABLE_CHARS = 2_000_000
const TYPED_IN = /^(REPL\d+|\[(eval|stdin)\])$|\/\[eval\d+\]$/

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

export const covers = (node: Node, offset: number): boolean => startOf(node) <= offset && offset < endOf(node)

export const isFunctionNode = (node: Node): boolean => node.type.includes('Function')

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
  #program: Program | undefined
  #syntax: Syntax | undefined
  #lineStarts: number[] | undefined
  #isReadable: boolean | undefined

  constructor(
    readonly parsed: Debugger.ScriptParsedEventDataType,
    source?: string
  ) {
    const { url } = parsed
    this.#source = source
    this.file = url.startsWith('file:') ? pathOfUrl(url) : isAbsolute(url) ? url : join(process.cwd(), '[eval]')
  }

  /** Into the REPL, or after `node -e`. */
  get isTypedIn(): boolean {
    return TYPED_IN.test(this.parsed.url)
  }

  get isFromFile(): boolean {
    return this.parsed.url.startsWith('file:') || isAbsolute(this.parsed.url)
  }

  get isUsers(): boolean {
    const isOurs = dirname(this.file) === dirname(import.meta.filename)
    return (this.isFromFile || this.isTypedIn) && !isOurs && !packageDirOf(this.file)
  }

  get isReadable(): boolean {
    try {
      this.#isReadable ??= this.source.length <= MAX_READABLE_CHARS && this.program.type === 'Program'
    } catch (error) {
      debug('cannot read %s: %s', this.file, error)
      this.#isReadable = false
    }
    return this.#isReadable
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

  get program(): Program {
    this.#program ??= parse(this.source, {
      ecmaVersion: 'latest',
      sourceType: this.parsed.isModule ? 'module' : 'script',
      ranges: true,
      allowReturnOutsideFunction: true,
      allowSuperOutsideMethod: true,
      checkPrivateFields: false
    }) as unknown as Program
    return this.#program
  }

  get syntax(): Syntax {
    if (this.#syntax) return this.#syntax
    const { program } = this
    const sourceType = this.parsed.isModule ? 'module' : 'script'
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

  /** Those that `node` itself declares. */
  variablesOf(node: Node): Variable[] {
    const { scopes } = this.syntax
    const nested = [scopes.acquire(node), scopes.acquire(node, true)]
    return [...new Set(nested)].flatMap(scope => scope?.variables ?? [])
  }

  /** From the program inwards. */
  nodesAround(offset: number): Node[] {
    const path: Node[] = [this.program]
    for (const node of path) {
      const inner = childrenOf(node).find(child => covers(child, offset))
      if (inner) path.push(inner)
    }
    return path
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

function hasSource(script: Script): boolean {
  try {
    return script.source.length > 0
  } catch (error) {
    debug('the source of %s has been collected: %s', script.file, error)
    return false
  }
}

const fromDisk = new Map<string, Script[]>()

/** V8 forgets a CommonJS module of which no function is left. */
function readFromDisk(file: string): Script[] {
  try {
    const parsed = { url: file, isModule: false, startLine: 0, startColumn: 0 } as Debugger.ScriptParsedEventDataType
    return [new Script(parsed, readFileSync(file, 'utf8'))].filter(script => script.isUsers)
  } catch (error) {
    debug('cannot read %s again: %s', file, error)
    return []
  }
}

/** In the order of their loading, as of the last time that the debugger was on. */
export function userScripts(): Script[] {
  const compiled = [...parsedScripts.values()]
    .filter(({ url }) => url !== '' && !/[\\/]node_modules[\\/]/.test(url))
    .map(({ scriptId }) => scriptById(scriptId)!)
    .filter(script => script.isUsers && hasSource(script))
  const files = new Set(compiled.map(script => script.file))
  const isForgotten = (file: string): boolean => !files.has(file) && /\.c?js$/.test(file) && !packageDirOf(file)
  const forgotten = Object.keys(createRequire(process.execPath).cache).filter(isForgotten)
  return [...compiled, ...forgotten.flatMap(file => getOrAdd(fromDisk, file, () => readFromDisk(file)))]
}
