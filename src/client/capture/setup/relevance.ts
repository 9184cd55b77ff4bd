// Which of the things that a script has done with packages matter to a job.
import { installedName } from '../../../machine/package-dirs.js'
import { bareImportsIn } from '../modules/bare-imports.js'
import type { PackageModule } from '../modules/package-index.js'
import { type Analysis, textOf } from '../source/analysis.js'
import { contains } from '../source/scripts.js'
import type { Heap } from '../trace/heap.js'
import type { Operation, Site } from '../trace/values.js'
import { directDependencies, familyOf } from '../modules/package-links.js'
import { type Action, chainOf } from './subjects.js'

/** The packages that go with a job. */
export class Travellers {
  constructor(readonly dirs: string[]) {}

  /** Be it as a dependency. */
  has(dir: string): boolean {
    return this.dirs.includes(dir) || this.dirs.some(own => familyOf(own).has(dir))
  }
}

export const isWithin = ({ script, node }: Site, functions: Analysis[]): boolean =>
  functions.some(analysis => analysis.script === script && contains(analysis.node, node))

/** `isMade` tells the objects that a worker makes again. */
export function concerns(
  { operation, subject, objects }: Action,
  travellers: Travellers,
  isMade: (operation: Operation) => boolean
): boolean {
  const isOnWorker = (one: Operation): boolean => {
    const dir = one.module?.dir ?? one.patchedBy
    return dir === undefined ? isMade(one) : travellers.has(dir)
  }
  if (operation.how === 'decorate') return subject?.patchedBy !== undefined || (!!subject && isOnWorker(subject))
  const isPatch = operation.how === 'set' && !subject
  if (isPatch) return objects.some(object => isOnWorker(chainOf(object).at(-1)!))
  // A plug-in is a function of another package, which is given what it extends.
  const mayBePlugIn = !subject || subject.how === 'load'
  return (!!subject && isOnWorker(subject)) || (mayBePlugIn && objects.some(isOnWorker))
}

/** The modules that the script loads to extend a package that travels. */
export function companionsOf(heap: Heap, { dirs }: Travellers): PackageModule[] {
  return heap.operations.flatMap(({ module, site, isStatement }) => {
    if (!module) return []
    const isListed = (): boolean => bareImportsIn(site.script).some(bare => bare.specifier === module.specifier)
    // Those that are listed are preloaded in any case.
    if (dirs.includes(module.dir)) return isStatement && !isListed() ? [module] : []
    const dependencies = directDependencies(module.dir)
    const namesakes = dirs.filter(dir => installedName(module.dir).includes(installedName(dir)))
    const isRelated = namesakes.length > 0 || dirs.some(dir => dependencies.includes(dir))
    const isBare = isRelated && (isStatement || isListed())
    return isBare || namesakes.some(dir => dependencies.includes(dir)) ? [module] : []
  })
}

/** The script's loads that may have led to the package in `dir`. */
export function loadsLeadingTo(heap: Heap, dir: string): Operation[] {
  const own = heap.operations.filter(({ module }) => module?.dir === dir)
  return own.length > 0 ? own : heap.operations.filter(({ module }) => module && familyOf(module.dir).has(dir))
}

/** Whether a function that travels has a statement that calls or assigns to the same thing. */
export function isAlsoIn({ script, node }: Site, functions: Analysis[]): boolean {
  const head = node.type === 'AssignmentExpression' ? node.left : node.type === 'CallExpression' ? node.callee : node
  const start = script.text(head).replace(/\s+/g, '') + (node.type === 'AssignmentExpression' ? '=' : '(')
  return functions.some(analysis => analysis.script.isUsers && textOf(analysis).replace(/\s+/g, '').includes(start))
}
