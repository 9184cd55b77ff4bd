import { randomBytes } from 'node:crypto'
import { closeSync, existsSync, fsyncSync, mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import { isAtOrUnder } from '../../base/paths.js'
import {
  type BurlaError,
  codeOf,
  ConfigurationError,
  messageOf,
  ResourceExhaustedError
} from '../../protocol/errors.js'
import { replaceFile } from '../disk.js'
import { whyUnwritable } from '../platform/folders.js'
import { homeDir } from './place.js'

const debug = debugFor('machine')

/** Turns a failed write into words that name the remedy. `variable` is the one that has chosen the folder. */
export function writeError(path: string, cause: unknown, variable?: string): BurlaError {
  if (['ENOSPC', 'EDQUOT'].includes(codeOf(cause) ?? ''))
    return new ResourceExhaustedError(`The disk is full, so ${path} cannot be written. Free some space.`, { cause })
  const reason = whyUnwritable(path)
  if (!reason) return new ConfigurationError(`${path} cannot be written: ${messageOf(cause)}`, { cause })
  variable ??= isAtOrUnder(homeDir(), path) ? 'BURLA_HOME' : undefined
  const remedy = variable ? ` Set ${variable} to a folder of yours.` : ''
  return new ConfigurationError(`${path} cannot be written: ${reason}.${remedy}`, { cause })
}

/** A reader sees the old content or the new, even after a power cut. Without `mode`, only this user can read it. */
export function writeAtomically(path: string, content: string | Uint8Array, mode = 0o600): void {
  const draft = `${path}.${randomBytes(6).toString('hex')}.tmp`
  let descriptor: number | undefined
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 })
    descriptor = openSync(draft, 'wx', mode)
    writeFileSync(descriptor, content)
    fsyncSync(descriptor)
    replaceFile(draft, path)
  } catch (error) {
    if (descriptor !== undefined) rmSync(draft, { force: true })
    throw writeError(path, error)
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}

/** JSON has no Infinity, which stands for no limit. */
const finite = (_key: string, value: unknown): unknown => (value === Infinity ? Number.MAX_SAFE_INTEGER : value)

/** One small versioned JSON file. */
export class StoredFile<T extends object> {
  constructor(
    readonly path: string,
    private readonly version: number,
    private readonly schema: v.GenericSchema<unknown, T>,
    private readonly remedy: string,
    /** Files of this version and later ones fit the schema as they are. */
    private readonly oldest = version
  ) {}

  read(): T | undefined {
    let stored: { version?: unknown } | null
    try {
      stored = JSON.parse(readFileSync(this.path, 'utf8').replace(/^\uFEFF/, '')) as typeof stored
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined
      if (!(error instanceof SyntaxError))
        throw new ConfigurationError(`${this.path} cannot be read: ${messageOf(error)}`)
      // The parser's error is not logged, since it quotes the file, which may hold the mesh key.
      stored = null
    }
    if (typeof stored?.version === 'number' && stored.version > this.version) {
      throw new ConfigurationError(
        `${this.path} has format ${stored.version}, from a newer burla-node. Upgrade this one.`
      )
    }
    const result = v.safeParse(this.schema, stored)
    const isKnown = Number.isInteger(stored?.version) && Number(stored?.version) >= this.oldest
    if (result.success && isKnown) return result.output
    throw new ConfigurationError(`${this.path} is damaged. ${this.remedy}`)
  }

  write(content: T): void {
    writeAtomically(this.path, `${JSON.stringify({ version: this.version, ...content }, finite, 2)}\n`)
  }

  /** For a file of hints, which the next write replaces. */
  readIfIntact(): T | undefined {
    try {
      // Every map looks for one, and failing to open it takes far longer.
      return existsSync(this.path) ? this.read() : undefined
    } catch (error) {
      debug('going on without %s: %s', this.path, error)
      return undefined
    }
  }

  /** For a file of hints, where a full or read-only disk is no reason to stop. */
  writeIfPossible(content: T): void {
    try {
      this.write(content)
    } catch (error) {
      // The old content stands.
      debug('cannot update %s: %s', this.path, error)
    }
  }

  remove(): void {
    rmSync(this.path, { force: true })
  }
}
