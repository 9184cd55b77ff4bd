import { guestsGiveWayTo } from '../../machine/platform/guest-scope.js'
import { type Finding, finding } from './finding.js'

/** As for a node that is started from here. */
export function checkPriority(): Finding[] {
  const givesWayTo = guestsGiveWayTo()
  if (givesWayTo === 'all') return []
  const first = givesWayTo === 'own-user' ? 'this user’s desktop programs' : 'programs in the node’s own cgroup'
  return [
    finding(
      'priority',
      'warning',
      `This machine shares its CPUs among cgroups, so workers give way only to ${first}. Other users and logins get an equal share, not all.`,
      `If someone else works here, use --when-idle or --hours, or have an admin run: sudo systemctl set-property user-${process.getuid?.()}.slice CPUWeight=10`
    )
  ]
}
