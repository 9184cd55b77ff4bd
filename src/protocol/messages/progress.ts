// The published types refer to this file, so it imports nothing.

export interface Progress {
  /** Inputs that have a result. */
  done: number
  /** Inputs that have failed for good. */
  failed: number
  /** Calls under way. */
  running: number
  /** Undefined until an iterable of unknown length has ended. */
  total: number | undefined
  /** Nodes that have worked on the job. */
  nodes: number
  /** How many inputs each of them has finished, by name. */
  byNode: Record<string, number>
  /** Why nothing is running, when that has lasted a while. */
  waiting?: string
  /** The nodes that are fetching the job's image or its Python packages, while there are any. */
  pulls?: ImagePull[]
}

export interface ImagePull {
  node: string
  from: 'registry' | 'mesh'
  /** The package, if it is not the image. */
  what?: string
  bytes: number
  /** From a registry, this rises as more layers start. */
  totalBytes: number
}

export function describePulls(pulls: ImagePull[]): string {
  const inMb = (field: 'bytes' | 'totalBytes'): string =>
    Math.ceil(pulls.reduce((sum, pull) => sum + pull[field], 0) / 1e6).toLocaleString('en-US')
  const who = pulls.length === 1 ? `${pulls[0]!.node} is` : `${pulls.length} nodes are`
  const verb = pulls.some(pull => pull.from === 'registry') ? 'pulling' : 'copying'
  const what = pulls[0]?.what ?? 'the image'
  return `${who} ${verb} ${what}${inMb('totalBytes') === '0' ? '' : `, ${inMb('bytes')} of ${inMb('totalBytes')} MB`}`
}
