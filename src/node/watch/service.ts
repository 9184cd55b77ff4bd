import { freeDiskGb } from '../../machine/platform/system.js'
import type { Mesh } from '../../mesh/mesh.js'
import { OWNERS, WATCH } from '../../mesh/requests.js'
import { isThisMachine, splitAddress } from '../../protocol/addresses.js'
import { JobNotFoundError } from '../../protocol/errors.js'
import { Board } from './board.js'
import { knock } from './knock.js'
import type { UsageLog } from './usage.js'

/** A node's answers to dashboards and to `doctor`. Call before the mesh starts. */
export function serveWatchers(mesh: Mesh, usage: UsageLog, home: string): Promise<void> {
  const board = new Board(owner => owner === mesh.peerId || mesh.isLinked(owner))
  return WATCH.answer(mesh, {
    report: ({ reports }, { peerId }) => {
      for (const report of reports) if (report.summary.owner === peerId) board.post(report)
      return {}
    },
    overview: ({ withinMs }) => ({
      jobs: board.summaries(),
      usage: usage.within(withinMs),
      ramGb: usage.machine.ramMb / 1024,
      freeDiskGb: freeDiskGb(home)
    }),
    job: ({ id }) => board.reportsOf(id),
    cancel: ({ id }, { signal }) => {
      const owner = board.summaries().findLast(job => job.id === id)?.owner
      if (!owner) throw new JobNotFoundError(`this node knows no job ${id}.`)
      return OWNERS.request(mesh, owner, 'cancel', { id }, signal)
    },
    // Only where a member says that it listens, so that nobody can point a node at other services.
    knock: ({ node }) =>
      Promise.all(
        (mesh.nodes.get(node)?.addresses ?? []).filter(one => !isThisMachine(splitAddress(one).host)).map(knock)
      )
  })
}
