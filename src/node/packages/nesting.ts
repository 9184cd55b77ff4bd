// Where packages go on a disk with no links, so that Node's search through `node_modules` finds each one's own dependencies.
import type { Package } from '../../protocol/messages/lease.js'

/** Only versions that need each other in a circle come near it. */
const MAX_DEPTH = 16

type Dependent = Pick<Package, 'name' | 'dependencies'>

/** One `node_modules` folder. */
interface Scope {
  path: string
  depth: number
  above?: Scope
  /** By name in lower case, since the disk may not tell others apart. */
  held: Map<string, number>
}

const scopeIn = (dir: string, above: Scope): Scope => ({
  path: `${dir}/node_modules`,
  depth: above.depth + 1,
  above,
  held: new Map()
})

const lookUp = (scope: Scope | undefined, key: string): number | undefined =>
  scope && (scope.held.get(key) ?? lookUp(scope.above, key))

/**
 * The folders of each package, with `/` between their parts. Of each name, the version with the most users is at the top.
 * As with npm, another version is inside those that use it, and so may be there more than once.
 */
export function nest(packages: Dependent[]): string[][] {
  const all = packages.map(({ name, dependencies }, index) => ({
    index,
    name,
    key: name.toLowerCase(),
    dependencies,
    users: packages.filter(other => other.dependencies.includes(index)).length,
    places: [] as string[]
  }))
  type One = (typeof all)[number]
  const unserved: [One, Scope][] = []
  const put = (one: One, scope: Scope): void => {
    if (scope.depth > MAX_DEPTH)
      throw new Error(`several versions of ${one.name} need each other in a circle, which takes links to lay out`)
    const dir = `${scope.path}/${one.name}`
    scope.held.set(one.key, one.index)
    one.places.push(dir)
    unserved.push([one, scopeIn(dir, scope)])
  }
  const serveAll = (): void => {
    for (let next = unserved.shift(); next; next = unserved.shift()) {
      const [{ dependencies }, inside] = next
      for (const dependency of dependencies.flatMap(index => all[index] ?? []))
        if (lookUp(inside, dependency.key) !== dependency.index) put(dependency, inside)
    }
  }

  const top: Scope = { path: 'node_modules', depth: 0, held: new Map() }
  for (const one of all.toSorted((a, b) => b.users - a.users)) if (!top.held.has(one.key)) put(one, top)
  serveAll()
  for (const one of all) {
    if (one.places.length === 0) put(one, scopeIn(String(one.index), top))
    serveAll()
  }
  return all.map(one => one.places)
}
