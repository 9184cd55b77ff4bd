// Which names a disk cannot hold: those that Windows refuses, and those that it takes for another that it has already.
import { lstatSync, readdirSync, realpathSync, type Stats } from 'node:fs'
import { basename, join } from 'node:path'
import { debugFor } from '../../base/debug.js'
import { codeOf, ConfigurationError } from '../../protocol/errors.js'
import { isLinux, isWindows } from './system.js'

const debug = debugFor('machine')

/** The usual disks of Windows and macOS take several spellings for one name. On Linux, only a look can tell. */
export const USUALLY_FOLDS = !isLinux

const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[1-9¹²³]) *(\.|$)/i

/** Another machine's disk may hold it. */
export class UnfitNameError extends ConfigurationError {
  constructor(path: string, why: string) {
    super(`${JSON.stringify(path)} cannot be a file's name on this disk: ${why}. Rename it, or use another disk.`)
  }
}

/** Node could make some of these, but no other program could open them. After a colon, NTFS hides the content in another file. */
export function whyWindowsRefuses(path: string): string | undefined {
  // eslint-disable-next-line no-control-regex -- those are what Windows refuses
  const [character] = /[<>:"|?*\x00-\x1f]/.exec(path) ?? []
  if (character !== undefined) return `Windows allows no ${JSON.stringify(character)} in a name`
  const names = path.split('/')
  const device = names.find(name => DEVICE.test(name))
  if (device !== undefined) return `Windows keeps ${JSON.stringify(device)} for a device`
  return names.some(name => /[. ]$/.test(name)) ? 'Windows drops a dot or a space at the end of a name' : undefined
}

/** For what no rule foresees: a disk's own limits, and a disk of Windows' kind that another system has mounted. */
export function unfitNameIn(error: unknown, path: string, wasWriting: boolean): UnfitNameError | undefined {
  const code = codeOf(error)
  if (code === 'ENAMETOOLONG') return new UnfitNameError(path, 'it is too long')
  if (code === 'EILSEQ') return new UnfitNameError(path, 'it has a character that the disk lacks')
  const why = wasWriting && (code === 'ENOENT' || code === 'EINVAL') && whyWindowsRefuses(path)
  return why ? new UnfitNameError(path, why) : undefined
}

const folded = (name: string): string => name.normalize().toUpperCase()
const inOtherCase = (name: string): string => (name === name.toUpperCase() ? name.toLowerCase() : name.toUpperCase())

const lookAt = (path: string): Stats | undefined => lstatSync(path, { throwIfNoEntry: false })

/** Of an entry that can be reached by `name`. */
function spellingOf(dir: string, name: string, stats: Stats): string {
  // The C libraries of Linux hand back the spelling that they were given.
  if (!isLinux && !stats.isSymbolicLink()) return basename(realpathSync.native(join(dir, name)))
  const names = readdirSync(dir)
  return names.includes(name) ? name : (names.find(other => folded(other) === folded(name)) ?? name)
}

/** The names under one folder. Each `path` starts there, and has `/` between its parts. */
export class DiskNames {
  /** Undefined until an entry with a letter in its name has shown it. */
  #mayFold: boolean | undefined = USUALLY_FOLDS || undefined

  /** The file or folder that the disk would give in place of this one, or of a folder above it. */
  rivalOf(dir: string, path: string): string | undefined {
    if (this.#mayFold === false || path === '') return undefined
    try {
      return this.#findRival(dir, path.split('/'))
    } catch (error) {
      // Whatever is done with the path next meets the same error.
      debug('cannot tell how %s is spelled in %s: %s', path, dir, error)
      return undefined
    }
  }

  /** Throws unless a file can be written there under exactly that name. */
  check(dir: string, path: string): void {
    const why = isWindows ? whyWindowsRefuses(path) : undefined
    if (why) throw new UnfitNameError(path, why)
    const rival = this.rivalOf(dir, path)
    if (rival === undefined) return
    throw new UnfitNameError(path, `it has ${JSON.stringify(rival)} already, and does not tell the two spellings apart`)
  }

  #findRival(top: string, names: string[]): string | undefined {
    let dir = top
    for (const [at, name] of names.entries()) {
      const stats = lookAt(join(dir, name))
      if (!stats) return undefined
      const other = inOtherCase(name)
      if (other !== name) this.#mayFold ??= lookAt(join(dir, other)) !== undefined && this.#listsOnlyOne(dir, name)
      const spelling = this.#mayFold ? spellingOf(dir, name, stats) : name
      if (spelling !== name) return [...names.slice(0, at), spelling].join('/')
      if (!stats.isDirectory()) return undefined
      dir = join(dir, name)
    }
    return undefined
  }

  #listsOnlyOne(dir: string, name: string): boolean {
    return readdirSync(dir).filter(other => folded(other) === folded(name)).length === 1
  }
}
