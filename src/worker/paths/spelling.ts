import path, { type PlatformPath } from 'node:path'
import { isWindowsPath } from '../../base/paths.js'

/**
 * Between the paths of a script and those of a worker on another system. On Windows, the script's `/home/me` is
 * `C:\home\me`. Elsewhere, its `C:\lab` is `/C:/lab`, so that `node:path` takes it for absolute.
 */
export class Spelling {
  /** The script's folder, as this system spells it. */
  readonly root: string | undefined
  /** A backslash in the script's paths parts them, and would not here. */
  readonly hasForeignBackslashes: boolean
  /** On Windows, it gives its drive to the paths that have none. */
  readonly #base: string

  /** `scriptsRoot` is undefined unless calls run in a copy of the script's folder. */
  constructor(
    private readonly scriptsRoot: string | undefined,
    cwd: string,
    private readonly system: PlatformPath = path
  ) {
    this.hasForeignBackslashes = system.sep === '/' && scriptsRoot !== undefined && isWindowsPath(scriptsRoot)
    this.root = scriptsRoot && system.resolve(cwd, this.here(scriptsRoot))
    this.#base = this.root ?? cwd
  }

  /** One that is relative stays so. `path.resolve` may have put the working directory before a drive. */
  here(given: string): string {
    return this.hasForeignBackslashes
      ? given.replaceAll('\\', '/').replace(/^(?:.*\/)?([a-z]:)(?=\/)/i, onDrive)
      : given
  }

  /** For a path that is absolute to the script. */
  absolute(given: string): string {
    return this.system.resolve(this.#base, this.here(given))
  }

  /** For an absolute path of this system. Only those in the script's folder change. */
  forScript(own: string): string {
    const { root, scriptsRoot, system } = this
    if (root === undefined || scriptsRoot === undefined || root === scriptsRoot) return own
    const parts = system.relative(root, own).split(system.sep)
    const isOutside = parts[0] === '..' || system.isAbsolute(parts.join(system.sep))
    return isOutside ? own : (isWindowsPath(scriptsRoot) ? path.win32 : path.posix).join(scriptsRoot, ...parts)
  }
}

const onDrive = (_: string, drive: string): string => `/${drive.toUpperCase()}`
