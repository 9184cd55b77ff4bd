import { PROTOCOL_VERSION } from './limits.js'

declare const BURLA_VERSION: string | undefined

/** The build fills this in from package.json. */
export const VERSION: string = typeof BURLA_VERSION === 'string' ? BURLA_VERSION : 'source'

const UPGRADE_THERE = 'Install this release there, and restart its node.'

/** Why a node of another protocol is not used, and the remedy. It follows the node's name. */
export function otherRelease({ protocol, version }: { protocol: number; version: string }, here = 'client'): string {
  const remedy = protocol < PROTOCOL_VERSION ? UPGRADE_THERE : 'Install that release on this machine.'
  return `it speaks protocol ${protocol} (burla-node ${version}), and this ${here} speaks ${PROTOCOL_VERSION} (burla-node ${VERSION}). ${remedy}`
}

/** The same for a peer that cannot connect, and so cannot tell its version. */
export function oldRelease(here = 'client'): string {
  return `it speaks protocol 2, and this ${here} speaks ${PROTOCOL_VERSION} (burla-node ${VERSION}). ${UPGRADE_THERE}`
}
