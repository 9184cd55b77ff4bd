import { hasDefaultRoute } from '../../machine/platform/hardware.js'
import { networkCards } from '../../protocol/addresses.js'
import { type Finding, finding } from './finding.js'

export function checkRoute(): Finding[] {
  const cards = networkCards('0.0.0.0')
  if (hasDefaultRoute() === false)
    return [
      finding(
        'route',
        'warning',
        'This machine has no default route, so it finds no node by multicast, and none finds it.',
        'Tokens and --peer work without one. To have discovery too: sudo ip route add 224.0.0.0/4 dev INTERFACE'
      )
    ]
  return cards.length > 0
    ? [finding('route', 'ok', `This machine is at ${cards.map(card => card.ip).join(', ')}.`)]
    : []
}
