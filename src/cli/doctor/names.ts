import { groupBy } from '../../base/collections.js'
import { listed } from '../../base/format.js'
import type { Presence } from '../../protocol/messages/membership.js'
import { withoutTag } from '../../protocol/namesakes.js'
import { type Finding, finding } from './finding.js'

export function checkNames(nodes: Presence[]): Finding[] {
  const namesakes = [...groupBy(nodes, node => withoutTag(node.name))].filter(([, group]) => group.length > 1)
  return namesakes.map(([name, group]) =>
    finding(
      'name',
      'note',
      `${group.length} nodes have the name ${name}, as clones of one disk do. They are shown as ${listed(group.map(node => node.name).sort())}.`,
      'Start each with a --name of its own. `burla-node status` shows their addresses.'
    )
  )
}
