import { dirname } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Node } from 'estree'
import { RUNTIME_NAME as RT, type Unit } from '../../../protocol/code/code.js'
import type { Analysis } from './analysis.js'
import type { ClassShape } from './class-shape.js'
import { type Edit, originalPositions } from './positions.js'
import { endOf, LINE_BREAK, startOf } from './scripts.js'

export const THIS_NAME = `${RT}_this`

function replace(node: Node, text: string): Edit {
  return { start: startOf(node), end: endOf(node), text }
}

function insert(at: number, text: string): Edit {
  return { start: at, end: at, text }
}

function classEdits(shape: ClassShape): Edit[] {
  const { node, constructorNode, privates } = shape
  const edits = [
    ...(node.superClass ? [replace(node.superClass, `${RT}.parent`)] : []),
    ...shape.computed.map((member, at) => replace(member.key, `${RT}.keys[${at}]`)),
    ...shape.staticSetup.map(setup => replace(setup, ';')),
    ...shape.privateStaticValues.map(value => replace(value, 'void 0'))
  ]
  if (privates) edits.push(insert(endOf(node) - 1, `;static{${RT}.expose(${RT}_code=>eval(${RT}_code))}`))
  if (!privates?.branded) return edits
  // While the worker is only putting #members on an instance that it received, no user code may run.
  for (const { value } of shape.instanceFields)
    if (value) edits.push(insert(startOf(value), `${RT}.branding?void 0:(`), insert(endOf(value), ')'))
  if (constructorNode)
    edits.push(
      insert(startOf(constructorNode.value.body) + 1, `if(${RT}.branding){${privates.derived ? 'super();' : ''}return}`)
    )
  return edits
}

function editsFor(analysis: Analysis, cells: string[]): Edit[] {
  const { node, method } = analysis
  const edits = analysis.class ? classEdits(analysis.class) : []
  // As an expression, a declaration's name would hide the variable, which may since hold another function.
  if (node.type === 'FunctionDeclaration' && node.id) edits.push(replace(node.id, ' '.repeat(node.id.name.length)))
  if (method && (method.computed || method.key.type === 'PrivateIdentifier'))
    edits.push(replace(method.key, method.computed ? '"m"' : ' m'))
  for (const use of analysis.outerThis) edits.push(replace(use, THIS_NAME))
  for (const use of analysis.importMeta) edits.push(replace(use, `${RT}.meta`))
  for (const [at, load] of analysis.loads.entries()) {
    edits.push(replace(load.node, `${RT}.${load.callee?.includes('require') ? 'require' : 'import'}(${at})`))
  }
  for (const name of cells) {
    for (const use of analysis.free.get(name)!.uses) {
      edits.push(
        replace(use.node, use.called ? `${RT}.read(${name})` : use.shorthand ? `${name}:${name}.v` : `${name}.v`)
      )
    }
  }
  return edits.sort((a, b) => a.start - b.start || a.end - b.end)
}

function build(analysis: Analysis, names: string[], cells: string[]): Unit {
  const { script, start, end } = analysis
  const applied: Edit[] = []
  let source = ''
  let at = start
  for (const edit of editsFor(analysis, cells)) {
    if (edit.start < at) continue
    // Line breaks are kept, so that every statement stays on its line.
    const text = edit.text + (script.source.slice(edit.start, edit.end).match(LINE_BREAK) ?? []).join('')
    source += script.source.slice(at, edit.start) + text
    at = edit.end
    applied.push({ ...edit, text })
  }
  source += script.source.slice(at, end)
  const { line, column } = script.positionOf(start)
  return {
    source: analysis.isThunk ? `()=>(${source})` : source,
    form: analysis.method ? 'method' : 'expression',
    strict: analysis.strict,
    names,
    file: script.parsed.isModule
      ? script.parsed.url
      : script.parsed.url.startsWith('file:')
        ? script.file
        : script.parsed.url || '<anonymous>',
    line: line + script.parsed.startLine,
    column,
    ...originalPositions(script, start, end, applied, source),
    meta:
      analysis.importMeta.length > 0
        ? { url: pathToFileURL(script.file).href, filename: script.file, dirname: dirname(script.file) }
        : undefined,
    privates: analysis.class?.privates
  }
}

const units = new WeakMap<Analysis, Map<string, Unit>>()

/** The function's source, changed only where it reaches outside itself. `cells` are those of `names` that it shares. */
export function unitOf(analysis: Analysis, names: string[], cells: string[]): Unit {
  const key = `${names.join()}/${cells.join()}`
  const known = units.get(analysis) ?? new Map<string, Unit>()
  units.set(analysis, known)
  if (!known.has(key)) known.set(key, build(analysis, names, cells))
  return known.get(key)!
}
