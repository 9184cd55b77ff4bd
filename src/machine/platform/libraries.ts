import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'

/** Parts of the C library that addons and name look-ups load, whether or not Node is linked to them. */
const BESIDE_LIBC = ['dl.so.2', 'rt.so.1', 'pthread.so.0', 'util.so.1', 'resolv.so.2', 'nss_dns.so.2', 'nss_files.so.2']

let linked: string[] | undefined

/** Empty on a system with no `ldd`. */
function linkedLibraries(): string[] {
  if (linked) return linked
  const listing = spawnSync('ldd', [process.execPath], { encoding: 'utf8' }).stdout ?? ''
  linked = [...listing.matchAll(/(?:^\s*|=> )(\/.*) \(0x/gm)].map(match => match[1]!)
  return linked
}

const isOwn = (path: string): boolean => path.startsWith(`${dirname(process.execPath)}/../lib/`)

/** Those that this Node looks for in `../lib`, wherever its binary is put. Conda's has some. */
export function ownLibrariesOfNode(): string[] {
  return linkedLibraries().filter(isOwn)
}

/** The other files that it needs in order to run in an empty Linux filesystem. */
export function systemLibrariesOfNode(): string[] {
  const system = linkedLibraries().filter(path => !isOwn(path))
  if (system.length === 0) throw new Error('`ldd` cannot tell which libraries this Node needs')
  const libc = system.find(path => basename(path).startsWith('libc.so'))
  const optional = libc ? BESIDE_LIBC.map(name => join(dirname(libc), `lib${name}`)).filter(existsSync) : []
  return [...new Set([...system, ...optional])]
}
