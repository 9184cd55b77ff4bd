// What a script or a call asks to have done with a volume.

export interface VolumeRef {
  name: string
  lazy: boolean
  apiKey?: string
}

export type VolumeOrder =
  | { op: 'fetch' | 'list' | 'remove'; path: string }
  | { op: 'put'; path: string; source: string | Uint8Array }
  | { op: 'commit' }
  | { op: 'reload' }

export interface Listed {
  path: string
  bytes: number
  modifiedMs: number
}

/** Where the volumes are on one machine. */
export interface VolumeDirs {
  dir: string
  /** The user chose the folder. It is then the default volume itself, and not a cache of ours. */
  isChosen: boolean
}

export interface VolumeRequest {
  dirs: VolumeDirs & { meshId: string }
  volume: VolumeRef
  order: VolumeOrder
}
