// The modules of packages that a script loads only for their effect, such as `import 'dayjs/locale/fr'`.
import type { Node } from 'estree'
import { getOrAdd } from '../../../base/collections.js'
import { literalText } from '../source/analysis.js'
import { childrenOf, isFunctionNode, type Script } from '../source/scripts.js'
import { moduleOfSpecifier, type PackageModule } from './package-index.js'

/** The specifier in `import … from 'x'`, `require('x')` or a compiler's wrapping of either. */
function specifierIn(node: Node): string | undefined {
  if (node.type === 'ImportDeclaration' || node.type === 'ImportExpression') return literalText(node.source)
  if (node.type === 'AwaitExpression') return specifierIn(node.argument)
  if (node.type === 'MemberExpression') return specifierIn(node.object)
  if (node.type !== 'CallExpression' || node.callee.type !== 'Identifier' || !node.arguments[0]) return undefined
  if (/require|_import_/.test(node.callee.name)) return literalText(node.arguments[0])
  return /^_+(toESM|import|interop)/.test(node.callee.name) ? specifierIn(node.arguments[0]) : undefined
}

/** `import 'x'`, `require('x')` as a statement, and esbuild's form of the first: a variable that nothing reads. */
function loadsForEffect(script: Script, node: Node): Node[] {
  if (node.type === 'ImportDeclaration') return node.specifiers.length === 0 ? [node] : []
  if (node.type === 'ExpressionStatement')
    return node.expression.type === 'SequenceExpression' ? node.expression.expressions : [node.expression]
  if (node.type !== 'VariableDeclarator' || !node.init) return []
  return script.syntax.references.get(node.id)?.resolved?.references.length === 1 ? [node.init] : []
}

function scan(script: Script): PackageModule[] {
  const modules: PackageModule[] = []
  const walk = (node: Node, parent: Node | undefined): void => {
    const isDeferred = isFunctionNode(node) && !(parent?.type === 'CallExpression' && parent.callee === node)
    if (isDeferred) return
    for (const load of loadsForEffect(script, node)) {
      const loader = load.type === 'ImportDeclaration' ? 'import' : 'require'
      const module = moduleOfSpecifier(specifierIn(load) ?? '.', script.file, loader)
      if (module) modules.push(module)
    }
    for (const child of childrenOf(node)) walk(child, node)
  }
  walk(script.program, undefined)
  return modules
}

const scanned = new WeakMap<Script, PackageModule[]>()

export function bareImportsIn(script: Script): PackageModule[] {
  return getOrAdd(scanned, script, () => (script.isReadable ? scan(script) : []))
}
