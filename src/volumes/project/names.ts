// Which files of a script's folder an input, an argument or a captured string names.
import { posix, win32 } from 'node:path'
import picomatch from 'picomatch'
import { getOrAdd } from '../../base/collections.js'
import { debugFor } from '../../base/debug.js'
import { isWindowsPath } from '../../base/paths.js'
import { isGlob, looksLikePath, mentionsIn } from '../../protocol/mentions.js'
import { parentOf } from '../../protocol/volume-names.js'
import { bytesOf } from '../duties.js'
import type { Written } from '../versions.js'

const debug = debugFor('volume')

/** A bare name that fits more files than this, such as `image.png` in every subject's folder, names none. */
const MAX_GUESSES = 8

export const sizeOf = (files: Iterable<Written>): number => bytesOf([...files].map(({ file }) => file))

function withoutScheme(name: string): string {
  if (!name.startsWith('file://')) return name
  try {
    return decodeURIComponent(name.slice('file://'.length))
  } catch (error) {
    debug('%s is no file URL: %s', name, error)
    return name
  }
}

function relativeOnWindows(root: string, name: string): string {
  // A file URL has a slash before its drive.
  const path = win32.relative(root, win32.resolve(root, name.replace(/^\/(?=[a-z]:)/i, '')))
  const isOnOtherDrive = win32.isAbsolute(path)
  return isOnOtherDrive ? '..' : path.replaceAll('\\', '/')
}

/** As a path in the folder `root`, where the empty one is the folder itself. Undefined if it leads outside. */
export function pathInProject(root: string, typed: string): string | undefined {
  const name = withoutScheme(typed)
  const path = isWindowsPath(root) ? relativeOnWindows(root, name) : posix.relative(root, posix.resolve(root, name))
  return path === '..' || path.startsWith('../') ? undefined : path
}

interface Listed<File> {
  root: string
  files: Map<string, File>
  folders: Set<string>
}

export interface Named<File> {
  files: File[]
  /** The folders and patterns that were too large to be taken. */
  tooLarge: string[]
}

export class NameIndex<File extends Written> {
  /** By a last part of a path, and by that without its extensions: the files and folders that have it. */
  readonly #byName = new Map<string, string[]>()
  /** By folder or pattern: all files in it. */
  readonly #groups = new Map<string, { files: File[]; bytes: number }>()
  /** By folder: what is directly in it. */
  readonly #children = new Map<string, string[]>()

  constructor(private readonly listed: Listed<File>) {
    for (const path of [...listed.files.keys(), ...listed.folders]) {
      const name = posix.basename(path)
      const stem = listed.files.has(path) ? name.replace(/(?<=.)\..*/, '') : name
      for (const key of new Set([name, stem])) getOrAdd(this.#byName, key, () => []).push(path)
      getOrAdd(this.#children, parentOf(path), () => []).push(path)
    }
  }

  /** The files that the text has the very path of. */
  spelledIn(text: string): File[] {
    const { root, files } = this.listed
    return mentionsIn(text).flatMap(name => files.get(pathInProject(root, name) ?? '') ?? [])
  }

  /**
   * Also by the end of a path, as `a.png` is of `photos/a.png`, and without the extension. A folder or pattern stands for
   * its files if they are at most `maxGroupBytes`.
   */
  namedBy(texts: string[], maxGroupBytes: number): Named<File> {
    const files = new Set<File>()
    const tooLarge: string[] = []
    for (const path of new Set(texts.flatMap(text => this.#pathsIn(text)))) {
      const file = this.listed.files.get(path)
      const group = file ? { files: [file], bytes: 0 } : this.#groupOf(path)
      if (group.bytes > maxGroupBytes) tooLarge.push(path || '.')
      else for (const one of group.files) files.add(one)
    }
    return { files: [...files], tooLarge }
  }

  /** Of files, folders and patterns. */
  #pathsIn(text: string): string[] {
    const whole = this.#pathsOf(text, true)
    const isSettled = whole.length > 0 && !whole.some(isGlob)
    if (isSettled) return whole
    return mentionsIn(text).flatMap(name => this.#pathsOf(name, looksLikePath(name)))
  }

  #pathsOf(name: string, mayGuess: boolean): string[] {
    const { root, files, folders } = this.listed
    const path = name === '' ? undefined : pathInProject(root, name)
    if (path === undefined) return []
    const isThere = path === '' || files.has(path) || folders.has(path)
    if (isThere) return [path]
    if (isGlob(path) && !/\s/.test(path)) return [path]
    if (!mayGuess) return []
    const folder = parentOf(path)
    const alike = this.#byName.get(posix.basename(path)) ?? []
    const guesses = alike.filter(one => folder === '' || `/${parentOf(one)}`.endsWith(`/${folder}`))
    return guesses.length <= MAX_GUESSES ? guesses : []
  }

  #groupOf(path: string): { files: File[]; bytes: number } {
    return getOrAdd(this.#groups, path, () => {
      const isFolder = path === '' || this.listed.folders.has(path)
      const files = isFolder ? this.#under(path) : this.#matching(path)
      return { files, bytes: sizeOf(files) }
    })
  }

  #under(folder: string): File[] {
    return (this.#children.get(folder) ?? []).flatMap(path => this.listed.files.get(path) ?? this.#under(path))
  }

  #matching(glob: string): File[] {
    const matches = picomatch(glob)
    return this.#under(picomatch.scan(glob).base).filter(({ path }) => matches(path))
  }
}
