// What Linux offers for folders that other programs are changing.
import { constants } from 'node:fs'
import { isLinux, isWindows } from '../../machine/platform/system.js'

/** The coarsest step of a file's `ctime`. */
export const CLOCK_STEP_MS = isWindows ? 20 : 10

/** Windows has no bit for running a file. Its numbers for files are also too long for Node to tell links by. */
export const HAS_POSIX_FILES = !isWindows

/** A path for an open folder that still leads to it if one of its parents is swapped for a symlink. */
export const pathOfOpen = isLinux ? (descriptor: number): string => `/proc/self/fd/${descriptor}` : undefined

/** An inotify event is queued by the time that the write returns. Other systems report later, or not at all. */
export const HAS_PROMPT_EVENTS = isLinux

/** Neither follows a symlink, nor waits at a named pipe. */
export const READ_PLAIN_FILE = constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0)

/** `O_PATH`, which Node does not name. It opens a folder whatever its mode, to reach it by `pathOfOpen`. */
export const OPEN_ANY_FOLDER = 0o10000000 | constants.O_DIRECTORY | constants.O_NOFOLLOW
