// Nodes that were cloned from one disk have one identity. A peer that is linked to two of them tells the junior.
import { isSenior } from '../protocol/namesakes.js'
import type { LinkMessage, Presence } from '../protocol/messages/membership.js'

export interface TwinLink {
  /** What the hello on this link said, if a node's. */
  self?: Presence
  /** Its node has been told that another has its identity. */
  isTwin?: boolean
  channel: { send(message: LinkMessage): void }
}

/**
 * Call with all links to one peer id, when one of them has been greeted. A second process is not yet a twin: the link of
 * a node that has lost power outlasts its restart.
 */
export function callRoll(links: TwinLink[]): void {
  const ofNodes = links.filter(link => link.self)
  const processes = new Set(ofNodes.map(link => link.self?.seniority))
  if (processes.size > 1) for (const link of ofNodes) link.channel.send({ type: 'roll-call' })
}

/** The node on this link has answered a roll call, so those that are junior to it are twins. */
export function tellTwins({ self: living }: TwinLink, links: TwinLink[]): void {
  for (const link of links) {
    if (!living || !link.self || !isSenior(living, link.self)) continue
    link.isTwin = true
    link.channel.send({ type: 'twin', senior: living })
  }
}
