// Settles where one job's workers on this node have the script's folder and the job's volumes.
import { existsSync } from 'node:fs'
import { canMount } from '../machine/platform/namespaces.js'
import type { JobSpec } from '../protocol/messages/lease.js'
import type { Attachment } from '../protocol/messages/volume.js'
import { DEFAULT_MOUNT, DEFAULT_VOLUME } from '../protocol/volume-names.js'
import type { JobOnNode, NodeVolumes } from '../volumes/node-volumes.js'
import { isMountable, SYSTEM_DIRS } from './runtime/path-plan.js'
import type { JobFiles } from './slots/worker-group.js'

const SHARED = { name: DEFAULT_VOLUME, lazy: false, at: DEFAULT_MOUNT, isLiteral: true }

export interface FileParts {
  nodeName: string
  volumes: NodeVolumes
  /** What a worker process needs of this machine. */
  own: string[]
}

function withShared(named: Attachment[] = []): Attachment[] {
  const { lazy } = named.find(one => one.name === DEFAULT_VOLUME) ?? SHARED
  return [...named.filter(one => one.at !== DEFAULT_MOUNT), { ...SHARED, lazy }]
}

export async function setUpFiles(job: JobOnNode, spec: JobSpec, parts: FileParts): Promise<JobFiles> {
  const { volumes, nodeName } = parts
  const { inContainer } = job
  const { project } = spec
  const isShared = project !== undefined && !inContainer && (await volumes.shares(job, project))
  const copied = isShared || project?.shell === 'none' ? undefined : project

  const filesWith = async (named: Attachment[] | undefined): Promise<JobFiles> => {
    const open = (named ?? copied) && (await volumes.prepare(job, named, copied))
    const placed = (named ?? []).flatMap(({ at, isLiteral }) => (at && (inContainer || isLiteral) ? at : []))
    const paths = {
      canMount: inContainer || ((copied !== undefined || placed.length > 0) && (await canMount())),
      own: inContainer ? SYSTEM_DIRS : [...SYSTEM_DIRS, ...parts.own, ...(isShared ? [project.root] : [])],
      sharedRoot: isShared ? project.root : undefined,
      hasShared: placed.includes(DEFAULT_MOUNT) || (!inContainer && volumes.isOwnFolder(DEFAULT_MOUNT))
    }
    for (const at of [...(copied ? [copied.root] : []), ...placed.filter(one => !volumes.isOwnFolder(one))]) {
      const mayMislead = !inContainer && !isMountable(at, paths) && existsSync(at) && at !== volumes.sharedDir
      if (mayMislead)
        job.notify(
          `${nodeName} has a folder ${at} of its own, and cannot mount the job's in its place. An addon or a program that uses that absolute path gets the wrong files, so give those relative paths.`
        )
    }
    return { open, paths, withShared: () => filesWith(withShared(named)) }
  }
  return filesWith(spec.volumes)
}
