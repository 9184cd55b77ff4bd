// How nodes with one name are told apart. spec/mesh.md has the rule.
import type { Presence } from './messages/membership.js'

const TAG_CHARS = 4
const MAX_NAME_CHARS = 128
const TAG = /~[1-9A-HJ-NP-Za-km-z]{4}$/

type Named = Pick<Presence, 'peerId' | 'name' | 'seniority'>

/** Whether `a` keeps an identity or a name that `b` has too. */
export function isSenior(a: Pick<Presence, 'seniority'>, b: Pick<Presence, 'seniority'>): boolean {
  return (a.seniority ?? '') < (b.seniority ?? '')
}

export const withoutTag = (name: string): string => name.replace(TAG, '')

/** The name with the end of the peer id, as in `lab~x7Qp`. */
export function taggedName({ peerId, name }: Named): string {
  const kept = [...name].slice(0, MAX_NAME_CHARS - TAG_CHARS - 1).join('')
  return `${kept}~${peerId.slice(-TAG_CHARS)}`
}

/** The name that a running node takes beside these others. */
export function nameBeside(node: Named, others: Named[]): string {
  const isTaken = others.some(
    other => other.name === node.name && other.peerId !== node.peerId && isSenior(other, node)
  )
  return isTaken ? taggedName(node) : node.name
}

/** What to call a node that is away, and so cannot change its own name. */
export function nameWhileAway(node: Named, others: Named[]): string {
  const isTaken = others.some(other => other.name === node.name && other.peerId !== node.peerId)
  return isTaken ? taggedName(node) : node.name
}
