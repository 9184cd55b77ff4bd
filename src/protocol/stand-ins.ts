// In a worker's folder, a file whose content is not there is a symlink that leads through itself. Every program finds its
// name, and none can read it or append to it by mistake. The link's target says what the file would look like.

export interface Looks {
  bytes: number
  modifiedMs: number
  executable?: boolean
}

export const standInTarget = (name: string, { bytes, modifiedMs, executable }: Looks): string =>
  `${name}/${bytes},${modifiedMs},${executable ? 'x' : '-'}`

/** Undefined for any other symlink. */
export function readStandIn(name: string, target: string): Looks | undefined {
  const [, bytes, modifiedMs, mode] = /^\/(\d+),([\d.]+),([x-])$/.exec(target.slice(name.length)) ?? []
  if (!target.startsWith(name) || mode === undefined) return undefined
  return { bytes: Number(bytes), modifiedMs: Number(modifiedMs), executable: mode === 'x' }
}
