import { existsSync, realpathSync } from 'node:fs'
import { dirname, join, sep } from 'node:path'

const NODE_MODULES = `${sep}node_modules${sep}`

/** The installed package that holds this file. A workspace's packages are linked in, so their real path has none. */
export function packageDirOf(file: string): string | undefined {
  const at = file.lastIndexOf(NODE_MODULES)
  if (at < 0) return undefined
  const [first = '', second = ''] = file.slice(at + NODE_MODULES.length).split(sep)
  const dir = file.slice(0, at + NODE_MODULES.length) + (first.startsWith('@') ? first + sep + second : first)
  return first.startsWith('.') ? undefined : dir
}

/** What other code calls the package; for an alias that differs from the name in its package.json. */
export function installedName(dir: string): string {
  return dir.slice(dir.lastIndexOf(NODE_MODULES) + NODE_MODULES.length).replace(sep, '/')
}

/** `lodash` for `lodash/fp`; undefined for a path, a URL or a `#subpath`. */
export function packageNameOf(specifier: string): string | undefined {
  return /^(@[^/]+\/[^/]+|[^./#@][^/:]*)(\/|$)/.exec(specifier)?.[1]
}

/** The real folder of the package that Node would find under this name from a file in `fromDir`. */
export function findPackage(name: string, fromDir: string): string | undefined {
  for (let dir = fromDir; ; dir = dirname(dir)) {
    const candidate = join(dir, 'node_modules', name)
    if (existsSync(join(candidate, 'package.json'))) return realpathSync(candidate)
    if (dir === dirname(dir)) return undefined
  }
}
