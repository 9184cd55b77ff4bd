import { rm } from 'node:fs/promises'
import * as v from 'valibot'
import { debugFor } from '../../base/debug.js'
import type { Engine } from '../../machine/docker-engine.js'
import { label } from '../../protocol/messages/fields.js'
import { Platform } from '../../protocol/messages/lease.js'
import { BROUGHT_NODE, launcherIn, makeKit } from './containment.js'
import { runOnce } from './run-once.js'

const debug = debugFor('node')

const LEAST_NODE_MAJOR = 20

const Description = v.object({ version: label, ...Platform.entries, pythons: v.array(v.tuple([label, v.string()])) })

/** The Node that runs workers in an image. */
export interface ImageNode {
  command: string
  platform: Platform
  /** The command for the job's version of Python, if it has one. */
  python?: string
}

function parse(printed: string): v.InferOutput<typeof Description> | undefined {
  try {
    return v.parse(Description, JSON.parse(/^\{.*\}/m.exec(printed)?.[0] ?? ''))
  } catch (error) {
    debug('the launcher did not describe its image, but printed %j: %s', printed.slice(0, 300), error)
    return undefined
  }
}

/** The image's own Node if it has a recent one, and otherwise this node's. Only running them tells. */
export async function findNode(
  engine: Engine,
  image: { id: string; name: string },
  scratchRoot: string,
  daemon: string,
  python: string | undefined
): Promise<ImageNode> {
  const kit = makeKit(scratchRoot)
  let printed = ''
  try {
    for (const command of ['node', BROUGHT_NODE]) {
      const options = launcherIn(image.id, command, kit, daemon)
      const HostConfig = { ...options.HostConfig, NetworkMode: 'none' }
      printed = await runOnce(engine, { ...options, HostConfig, Cmd: ['describe', ...(python ? [python] : [])] })
      const { version = '', pythons = [], ...platform } = parse(printed) ?? {}
      if (!(parseInt(version) >= LEAST_NODE_MAJOR)) continue
      const node = {
        command,
        platform: platform as Platform,
        python: pythons.find(([, found]) => found === python)?.[0]
      }
      if (!python || node.python) return node
      const others = [...new Set(pythons.flatMap(([, found]) => found || []))].join(' and ')
      throw new Error(
        `the function is in Python ${python}, and the image ${image.name} has ${others ? `only ${others}` : 'no Python'}`
      )
    }
  } finally {
    await rm(kit, { recursive: true, force: true })
  }
  throw new Error(
    `the image ${image.name} has no Node ${LEAST_NODE_MAJOR} or later, and cannot run this node's (${printed.trim().slice(0, 300)}). ` +
      'Add Node to the image, or base it on one with glibc and libstdc++, such as Debian or Ubuntu'
  )
}
