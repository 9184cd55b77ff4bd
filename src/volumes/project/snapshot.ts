import { decodeCbor, encodeCbor } from '../../protocol/cbor.js'
import { MAX_HEADER_DEPTH, MIB } from '../../protocol/limits.js'
import { validate } from '../../protocol/messages/fields.js'
import { EncodedSnapshot, FileFlag, type ListedFile, SNAPSHOT_VERSION } from '../../protocol/messages/project.js'
import type { Written } from '../versions.js'
import { NameIndex } from './names.js'

/** A folder of up to this size goes to every node whole. */
export const SMALL_BYTES = 128 * MIB
/** In place of the hash of a file that has not been read yet. */
export const UNREAD = ''

export interface ProjectFile extends Written {
  /** Every worker gets it before its first call. */
  isEager: boolean
  /** On the script's machine. It sets two snapshots apart where an unread file has kept its size and time. */
  ctimeMs?: number
}

function listedOf({ path, file, isEager, ctimeMs = 0 }: ProjectFile): ListedFile {
  const flags = (file.executable ? FileFlag.executable : 0) | (isEager ? FileFlag.eager : 0)
  return [path, file.bytes, file.modifiedMs, flags, file.hash === UNREAD ? ctimeMs : file.hash]
}

function fileOf([path, bytes, modifiedMs, flags, content]: ListedFile): ProjectFile {
  const hash = typeof content === 'string' ? content : UNREAD
  const executable = (flags & FileFlag.executable) !== 0 || undefined
  return { path, file: { hash, bytes, modifiedMs, executable, keepers: [] }, isEager: (flags & FileFlag.eager) !== 0 }
}

/** The files of a script's folder at one moment. Nothing in it changes, except that an unread file gets its hash. */
export class Snapshot<File extends ProjectFile = ProjectFile> {
  readonly bytes: number = 0
  #names: NameIndex<File> | undefined
  #isLazy: boolean | undefined

  static decode(root: string, encoded: Uint8Array): Snapshot {
    const { files, folders } = validate(EncodedSnapshot, decodeCbor(encoded, MAX_HEADER_DEPTH))
    return new Snapshot(root, new Map(files.map(listed => [listed[0], fileOf(listed)])), new Set(folders))
  }

  /** Invariant: `folders` has every folder above a file, except the top. */
  constructor(
    readonly root: string,
    readonly files: Map<string, File>,
    readonly folders: Set<string>
  ) {
    for (const { file } of files.values()) this.bytes += file.bytes
  }

  get names(): NameIndex<File> {
    this.#names ??= new NameIndex(this)
    return this.#names
  }

  /** Those that a node gets only when a call needs them. */
  get lazyFiles(): File[] {
    return [...this.files.values()].filter(one => !one.isEager)
  }

  get isLazy(): boolean {
    this.#isLazy ??= this.lazyFiles.length > 0
    return this.#isLazy
  }

  encode(): Uint8Array {
    const files = [...this.files.values()].map(listedOf)
    return new Uint8Array(encodeCbor({ version: SNAPSHOT_VERSION, files, folders: [...this.folders] }))
  }
}
