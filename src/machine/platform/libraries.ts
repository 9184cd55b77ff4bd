// The shared libraries that programs of this machine are linked to.
import { execFile, spawnSync } from 'node:child_process'
import { existsSync, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { isLinux } from './system.js'

const debug = debugFor('machine')

/** Parts of the C library that addons and name look-ups load, whether or not Node is linked to them. */
const BESIDE_LIBC = ['dl.so.2', 'rt.so.1', 'pthread.so.0', 'util.so.1', 'resolv.so.2', 'nss_dns.so.2', 'nss_files.so.2']

const OF_LIBC = [...BESIDE_LIBC, 'm.so.6', 'mvec.so.1', 'anl.so.1']
/** Wheels count on the system for these, and on a version that is as new as its C library. */
const WITH_LIBC = ['stdc++.so.6', 'gcc_s.so.1', 'z.so.1']
const LOADER = /^ld(-linux.*|-musl.*|64)?\.so/
const SYSTEM_DIRS = ['/lib', '/lib64', '/usr/lib', '/usr/lib64']
const FILES_PER_LDD = 200

let linked: string[] | undefined
let glibc: Promise<string | undefined> | undefined

const pathsIn = (listing: string): string[] =>
  [...listing.matchAll(/(?:^\s*|=> )(\/.*) \(0x/gm)].map(match => match[1]!)
const isLibc = (path: string): boolean => /^libc\.(so|musl)/.test(basename(path))
export const isLoader = (path: string): boolean => LOADER.test(basename(path))

/** What it printed, also if it failed: `ldd` does for a single file that is no program. */
function printedBy(command: string, args: string[]): Promise<string> {
  if (!isLinux) return Promise.resolve('')
  return new Promise(resolve => {
    execFile(command, args, { maxBuffer: Infinity }, (error, stdout) => {
      if (error) debug('%s has failed: %s', command, error)
      resolve(stdout)
    })
  })
}

/** Empty on a system with no `ldd`. */
function linkedLibraries(): string[] {
  if (linked) return linked
  const listing = spawnSync('ldd', [process.execPath], { encoding: 'utf8' }).stdout ?? ''
  linked = pathsIn(listing)
  return linked
}

const isOwn = (path: string): boolean => path.startsWith(`${dirname(process.execPath)}/../lib/`)

/** Those that this Node looks for in `../lib`, wherever its binary is put. Conda's has some. */
export function ownLibrariesOfNode(): string[] {
  return linkedLibraries().filter(isOwn)
}

/** What to copy so that this Node runs from another folder, by each file's name there. */
export function filesOfNode(): Map<string, string> {
  const libraries = ownLibrariesOfNode().map(path => [`lib/${basename(path)}`, path] as const)
  return new Map([[`bin/${basename(process.execPath)}`, process.execPath], ...libraries])
}

/** The other files that it needs in order to run in an empty Linux filesystem. */
export function systemLibrariesOfNode(): string[] {
  const system = linkedLibraries().filter(path => !isOwn(path))
  if (system.length === 0) throw new Error('`ldd` cannot tell which libraries this Node needs')
  const libc = system.find(isLibc)
  const optional = libc ? BESIDE_LIBC.map(name => join(dirname(libc), `lib${name}`)).filter(existsSync) : []
  return [...new Set([...system, ...optional])]
}

/** All that these files load, but for the C library. */
export async function librariesOf(files: string[]): Promise<string[]> {
  const found = new Set<string>()
  for (let at = 0; at < files.length; at += FILES_PER_LDD) {
    for (const path of pathsIn(await printedBy('ldd', files.slice(at, at + FILES_PER_LDD)))) found.add(path)
  }
  const isOfLibc = (path: string): boolean =>
    isLibc(path) || isLoader(path) || (isOfSystem(path) && OF_LIBC.includes(basename(path).slice('lib'.length)))
  return [...found].filter(path => !isOfLibc(path)).sort()
}

/** Another whenever the loader may look in other places, or the system has other libraries. */
export function librarySearch(): string {
  const indexedAtMs = statSync('/etc/ld.so.cache', { throwIfNoEntry: false })?.mtimeMs
  return JSON.stringify([process.env.LD_LIBRARY_PATH, process.env.LD_PRELOAD, indexedAtMs])
}

/** The C library that a program runs on, with its loader. */
export async function libcOf(program: string): Promise<string[]> {
  const paths = pathsIn(await printedBy('ldd', [program]))
  const libc = paths.find(isLibc)
  if (!libc) return []
  const others = [...OF_LIBC, ...WITH_LIBC].map(name => join(dirname(libc), `lib${name}`)).filter(existsSync)
  return [libc, ...paths.filter(isLoader), ...others]
}

/** Such as `2.36`. Undefined on a system with another C library. */
export function glibcVersion(): Promise<string | undefined> {
  glibc ??= printedBy('getconf', ['GNU_LIBC_VERSION']).then(said => /^glibc (\d+\.\d+)/.exec(said)?.[1])
  return glibc
}

export const isOfSystem = (path: string): boolean => SYSTEM_DIRS.some(dir => path.startsWith(`${dir}/`))

export function hasSystemLibrary(name: string): boolean {
  const besideLibc = linkedLibraries().filter(isLibc).map(dirname)
  return [...besideLibc, ...SYSTEM_DIRS].some(dir => existsSync(join(dir, name)))
}
