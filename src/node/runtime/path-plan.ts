// Makes paths mean in a worker what they mean to its script: by mounts where it can have them, and otherwise by hooks.
import { isAtOrUnder } from '../../base/paths.js'
import type { Mount } from '../../machine/platform/namespaces.js'
import type { Paths } from '../../protocol/messages/worker.js'
import type { Place } from '../../volumes/views/worker-volumes.js'

/** No worker could run if one of these were hidden. */
export const SYSTEM_DIRS = ['/bin', '/dev', '/etc', '/lib', '/lib64', '/proc', '/sbin', '/sys', '/usr/bin', '/usr/lib']

export interface PathSetup {
  canMount: boolean
  /** What the worker itself needs of this machine. */
  own: string[]
  /** The script's folder, where this node really has it. */
  sharedRoot: string | undefined
  /** Whether `/workspace/shared` is what it should be. */
  hasShared: boolean
}

export const isMountable = (at: string, { canMount, own }: Pick<PathSetup, 'canMount' | 'own'>): boolean =>
  canMount && at.startsWith('/') && !own.some(path => isAtOrUnder(at, path))

export function planPaths(setup: PathSetup, places: Place[]): { mounts: Mount[]; paths: Paths } {
  const mounted = places.filter(({ at }) => isMountable(at, setup))
  const hooked = places.filter(place => !mounted.includes(place))
  const project = places.find(place => place.isProject)
  const copyDir = project && (mounted.includes(project) ? project.at : project.reachedAt)
  return {
    mounts: mounted.map(({ dir, at }) => ({ source: dir, target: at })),
    paths: {
      cwd: setup.sharedRoot ?? copyDir,
      root: project?.at,
      mapped: hooked.map(({ at, reachedAt }) => [at, reachedAt]),
      own: setup.own.filter(path => hooked.some(({ at }) => isAtOrUnder(at, path))),
      hasShared: setup.hasShared
    }
  }
}
