// The user's own words for an operation, with its file and line.
import type { Node } from 'estree'
import { asWritten } from '../route.js'
import { placeOf } from '../source/positions.js'
import { endOf, startOf } from '../source/scripts.js'
import type { Site } from '../trace/values.js'

const MAX_STATEMENT_CHARS = 60

function holderOf(node: Node): Node | undefined {
  if (node.type === 'VariableDeclarator') return node.id
  if (node.type === 'AssignmentExpression') return node.left
  return node.type === 'Property' || node.type === 'PropertyDefinition' ? node.key : undefined
}

export function statementAt({ script, node }: Site): string {
  const text = asWritten(script.text(node).slice(0, 4 * MAX_STATEMENT_CHARS)).replace(/\s+/g, ' ')
  const shown = text.length > MAX_STATEMENT_CHARS ? `${text.slice(0, MAX_STATEMENT_CHARS).toWellFormed()}…` : text
  return `\`${shown}\` (${placeOf(script, startOf(node))})`
}

/** The variable or property that has taken the result, or else the expression. */
export function resultAt(site: Site): string {
  const { script, node } = site
  const around = script.nodesAround(startOf(node)).filter(outer => outer !== node && endOf(outer) === endOf(node))
  const holder = around.map(holderOf).findLast(Boolean)
  const name = holder && /[\w$]+$/.exec(script.text(holder))?.[0]
  return name && name !== 'exports' ? `${name} (${placeOf(script, startOf(node))})` : statementAt(site)
}
