// When a `join` that has no key may make one. A mesh that appears by itself splits a lab, and hides its stored data.
import { listed } from '../../base/format.js'
import type { Login } from '../../machine/home/home.js'
import { nodeFile } from '../settings.js'

const TOKEN_FROM_MEMBER = 'Run `burla-node invite` on a member, and `burla-node login TOKEN` here.'

export interface Obstacle {
  message: string
  remedy: string
}

/** For a machine with no key. */
export function hasLostKey(login: Login): Obstacle | undefined {
  const hasRun = nodeFile(login.home).read()?.lastPort !== undefined
  if (!hasRun || login.isLoggedOut) return undefined
  return {
    message: `This node was in a mesh, and its key is gone from ${login.home}, though this machine has not logged out.`,
    remedy: `${TOKEN_FROM_MEMBER} For a new mesh, run \`burla-node logout\` and then \`burla-node join\`.`
  }
}

/** For a machine with no key. */
export function hasLeftSharers(login: Login): Obstacle | undefined {
  const sharers = login.sharers()
  if (sharers.length === 0) return undefined
  return {
    message: `This machine has logged out of a mesh that others with its home folder are still in: ${listed(sharers)}.`,
    remedy: `${TOKEN_FROM_MEMBER} For a new mesh, run \`burla-node logout --all\` and then \`burla-node join\`.`
  }
}

export function obstacleToNewMesh(login: Login, isService: boolean): Obstacle | undefined {
  const ofService = {
    message: 'This machine is in no mesh, and its service does not start a new one.',
    remedy: `${TOKEN_FROM_MEMBER} For a new mesh, run \`burla-node join\` yourself.`
  }
  return hasLostKey(login) ?? hasLeftSharers(login) ?? (isService ? ofService : undefined)
}
