export interface VolumeOptions {
  /** Workers get only the files that they `fetch`. Default false. Set it for a volume that is large, or that a job only writes. */
  lazy?: boolean
  /** An invite token. Default: `BURLA_API_KEY`, then the saved login, then the mesh of the script's last job. */
  apiKey?: string
}

export interface VolumeEntry {
  /** From the top of the volume, with `/` between folders. */
  name: string
  bytes: number
  /** By the clock of the machine that wrote it. */
  modifiedAt: Date
}

/** Files that every machine of the mesh can read and write. */
export interface Volume {
  readonly name: string
  readonly lazy: boolean
  /**
   * Where that file is on this machine; its folder is made if need be. In a function, every file of a volume that is
   * not `lazy` is there. In a script, those that it has fetched or written are.
   */
  path(...parts: (string | number)[]): string
  /** Brings the latest version of a file, or of all files in a folder, to this machine, and resolves to its path. */
  fetch(name: string): Promise<string>
  /** Stores bytes, a file or the files in a folder. By default a file keeps its name, and a folder's files go to the top. */
  put(source: string | URL | Uint8Array, name?: string): Promise<void>
  /** The committed files in a folder and below it, by name. */
  list(folder?: string): Promise<VolumeEntry[]>
  /** Removes a file, or a folder with its files. Resolves to how many there were. */
  remove(name: string): Promise<number>
  /** Commits what has been written here, without waiting for the call to end or a job to start. */
  commit(): Promise<void>
  /** Brings this machine's files up to date: all of them, or of a `lazy` volume those that are here. */
  reload(): Promise<void>
}
