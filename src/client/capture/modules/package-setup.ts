import type { Variable } from 'eslint-scope'
import type { Node } from 'estree'
import { debugFor } from '../../../base/debug.js'
import { installedName, packageDirOf } from '../../../machine/package-dirs.js'
import { SerializationError } from '../../../protocol/errors.js'
import { type Analysis, literalText, memberName } from '../source/analysis.js'
import { childrenOf, contains, type Script, scriptsFromFiles } from '../source/scripts.js'
import { moduleOfSpecifier, type PackageModule } from './package-index.js'

const debug = debugFor('client')

/** A statement of the user's that changes a package. */
interface Setup {
  dir: string
  /** Such as `extend`, for `dayjs.extend(utc)`. */
  member: string
  statement: Node
  /** The functions around it, other than those that are called on the spot. */
  within: Node[]
}

interface Findings {
  setups: Setup[]
  bareImports: PackageModule[]
}

const CONFIGURING =
  /^(use|extend|mixin|plugin|locale|import|config(ure)?|defaults|(set|register|unregister|add|update|define|enable|disable)([A-Z]\w*)?)$/
/** As in `_.set(object, …)`, which changes its argument. */
const ALSO_GENERIC = /^(set|setWith|extend|defaults|update|updateWith)$/

/** The specifier in `import … from 'x'`, `require('x')` or a compiler's wrapping of either. */
function specifierIn(node: Node): string | undefined {
  if (node.type === 'ImportDeclaration' || node.type === 'ImportExpression') return literalText(node.source)
  if (node.type === 'AwaitExpression') return specifierIn(node.argument)
  if (node.type === 'MemberExpression') return specifierIn(node.object)
  if (node.type !== 'CallExpression' || node.callee.type !== 'Identifier' || !node.arguments[0]) return undefined
  if (/require|_import_/.test(node.callee.name)) return literalText(node.arguments[0])
  return /^_+(toESM|import|interop)/.test(node.callee.name) ? specifierIn(node.arguments[0]) : undefined
}

function packageBehind(script: Script, variable: Variable | null | undefined): string | undefined {
  const [definition] = variable?.defs ?? []
  const origin =
    definition?.type === 'ImportBinding'
      ? definition.parent
      : definition?.type === 'Variable'
        ? definition.node.init
        : undefined
  const specifier = origin ? specifierIn(origin) : undefined
  // Vitest has already resolved it to a path.
  const bare = specifier?.split('/node_modules/').at(-1)
  return bare === undefined ? undefined : moduleOfSpecifier(bare, script.file, 'require')?.dir
}

function setupIn(script: Script, expression: Node): Pick<Setup, 'dir' | 'member'> | undefined {
  const target =
    expression.type === 'AssignmentExpression'
      ? expression.left
      : expression.type === 'CallExpression'
        ? expression.callee
        : undefined
  const member = target?.type === 'MemberExpression' ? memberName(target, target.object) : undefined
  if (member === undefined) return undefined
  if (expression.type === 'CallExpression') {
    const changesArgument =
      ALSO_GENERIC.test(member) && expression.arguments.length > 1 && expression.arguments[0]!.type !== 'Literal'
    if (!CONFIGURING.test(member) || changesArgument) return undefined
  }
  let root: Node = target!
  while (root.type === 'MemberExpression') root = root.object
  const dir = packageBehind(script, script.syntax.references.get(root)?.resolved)
  return dir === undefined ? undefined : { dir, member }
}

/** `import 'x'`, `require('x')` as a statement, and esbuild's form of the first: a variable that nothing reads. */
function loadsForEffect(script: Script, node: Node, statements: Node[]): Node[] {
  if (node.type === 'ImportDeclaration') return node.specifiers.length === 0 ? [node] : []
  if (node.type !== 'VariableDeclarator' || !node.init) return statements
  return script.syntax.references.get(node.id)?.resolved?.references.length === 1 ? [node.init] : []
}

function scan(script: Script): Findings {
  const findings: Findings = { setups: [], bareImports: [] }
  const walk = (node: Node, parent: Node | undefined, within: Node[]): void => {
    const expressions =
      node.type !== 'ExpressionStatement'
        ? []
        : node.expression.type === 'SequenceExpression'
          ? node.expression.expressions
          : [node.expression]
    for (const expression of expressions) {
      const setup = setupIn(script, expression)
      if (setup) findings.setups.push({ ...setup, statement: expression, within })
    }
    for (const load of within.length === 0 ? loadsForEffect(script, node, expressions) : []) {
      const module = moduleOfSpecifier(
        specifierIn(load) ?? '.',
        script.file,
        load.type === 'ImportDeclaration' ? 'import' : 'require'
      )
      if (module) findings.bareImports.push(module)
    }
    const deferred = node.type.includes('Function') && !(parent?.type === 'CallExpression' && parent.callee === node)
    for (const child of childrenOf(node)) walk(child, node, deferred ? [...within, node] : within)
  }
  walk(script.syntax.program, undefined, [])
  return findings
}

const scanned = new WeakMap<Script, Findings>()

function findingsOf(script: Script): Findings {
  try {
    if (!scanned.has(script)) scanned.set(script, scan(script))
  } catch (error) {
    // A script that has been collected, or that we cannot parse, is not one that the function comes from.
    debug('cannot look for the set-up of packages in %s: %s', script.file, error)
    scanned.set(script, { setups: [], bareImports: [] })
  }
  return scanned.get(script)!
}

function mentions(script: Script, names: string[]): boolean {
  try {
    return names.some(name => script.source.includes(name))
  } catch (error) {
    debug('cannot read the source of %s: %s', script.file, error)
    return false
  }
}

/**
 * A worker loads each package afresh, so it would silently miss what the script has configured. Throws if there is
 * such a statement; returns the modules that the script loads only to extend one of these packages.
 */
export function checkPackageSetup(dirs: string[], shipped: Analysis[]): PackageModule[] {
  if (dirs.length === 0) return []
  const names = dirs.map(installedName)
  const candidates = new Set([...shipped.map(analysis => analysis.script), ...scriptsFromFiles()])
  const scripts = [...candidates].filter(
    script => !packageDirOf(script.file) && script.file !== import.meta.filename && mentions(script, names)
  )
  const setups = scripts.flatMap(script =>
    findingsOf(script)
      .setups.filter(setup => dirs.includes(setup.dir))
      .map(setup => ({ ...setup, script }))
  )
  const isShipped = ({ script, statement }: (typeof setups)[number]): boolean =>
    shipped.some(unit => unit.script === script && contains(unit.node, statement))
  for (const setup of setups) {
    const { script, statement, within, dir, member } = setup
    const hasRun = within.every(outer => shipped.some(unit => unit.script === script && contains(outer, unit.node)))
    if (!hasRun || setups.some(other => other.dir === dir && other.member === member && isShipped(other))) continue
    throw new SerializationError(
      `The package ${installedName(dir)} is set up by \`${script.text(statement).slice(0, 80)}\` in ${script.file}, which a worker never runs.\n` +
        'Put that statement inside the function too.'
    )
  }
  return scripts.flatMap(script => findingsOf(script).bareImports).filter(module => dirs.includes(module.dir))
}
