import { isIP } from 'node:net'
import { hasDefaultRoute } from '../../machine/platform/hardware.js'
import { isLinkLocal, ownAddresses } from '../../protocol/addresses.js'
import { type Finding, finding } from './finding.js'

const ADD_ROUTE = 'sudo ip route add 224.0.0.0/4 dev INTERFACE'

export function checkRoute(): Finding[] {
  const all = ownAddresses()
  const real = all.filter(({ isVirtual }) => !isVirtual)
  const ips = (real.length > 0 ? real : all).map(({ ip }) => ip)
  const where = `This machine is at ${ips.join(', ')}`
  const found = (...parts: [Finding['level'], string, string?]): Finding[] => [finding('route', ...parts)]
  if (ips.length === 0)
    return found(
      'warning',
      'This machine has no network address, so it reaches no other machine, and none reaches it.',
      'Connect it to a network. A running node follows by itself; then run `burla-node invite` for a new token.'
    )
  if (ips.every(isLinkLocal))
    return found(
      'note',
      `${where}, which is link-local, so it works only with machines on the same switch.`,
      'To reach others, give it an IPv4 or IPv6 address.'
    )
  // Multicast by IPv6 needs no route.
  const lacksRoute = ips.some(ip => isIP(ip) === 4) && hasDefaultRoute() === false
  if (!lacksRoute) return found('ok', `${where}.`)
  if (ips.some(ip => isIP(ip) === 6))
    return found(
      'note',
      `${where}. It has no default route for IPv4, so multicast finds only the machines that have IPv6.`,
      `To find the others too: ${ADD_ROUTE}`
    )
  return found(
    'warning',
    'This machine has no default route, so it finds no node by multicast, and none finds it.',
    `Tokens and --peer work without one. To have discovery too: ${ADD_ROUTE}`
  )
}
