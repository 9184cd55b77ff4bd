import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { promisify } from 'node:util'

/** Parts of the C library that addons and name look-ups load, whether or not Node is linked to them. */
const BESIDE_LIBC = ['dl.so.2', 'rt.so.1', 'pthread.so.0', 'util.so.1', 'resolv.so.2', 'nss_dns.so.2', 'nss_files.so.2']

/** The files that this Node needs in order to run in an empty Linux filesystem. */
export async function sharedLibrariesOfNode(): Promise<string[]> {
  const { stdout } = await promisify(execFile)('ldd', [process.execPath])
  const linked = [...stdout.matchAll(/(?:^\s*|=> )(\/.*) \(0x/gm)].map(match => match[1]!)
  const libc = linked.find(path => basename(path).startsWith('libc.so'))
  const optional = libc ? BESIDE_LIBC.map(name => join(dirname(libc), `lib${name}`)).filter(existsSync) : []
  return [...new Set([...linked, ...optional])]
}
