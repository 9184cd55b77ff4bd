// How commands reach this machine's mesh.
import { StoredJobs } from '../client/detached/access.js'
import { notify } from '../client/terminal.js'
import { homeDir, Login, mdnsAllowed, peersFromEnvironment } from '../machine/home/home.js'
import { askerOf } from '../owner/order-handler.js'
import { OwnerPeer } from '../owner/owner-peer.js'
import { ConfigurationError } from '../protocol/errors.js'
import type { Invite } from '../protocol/token.js'

export function requireMesh(login = new Login(homeDir())): Invite {
  const invite = login.current()
  if (invite) return invite
  throw new ConfigurationError(
    'This machine is in no mesh. Start one with `burla-node join`, or use one with `burla-node login TOKEN`.'
  )
}

export const withGivenPeers = ({ key, addresses }: Invite): Invite => ({
  key,
  addresses: [...peersFromEnvironment(), ...addresses]
})

export const openPeer = (): Promise<OwnerPeer> =>
  OwnerPeer.connect(withGivenPeers(requireMesh()), mdnsAllowed(), homeDir())

export const openStoredJobs = async (): Promise<StoredJobs> =>
  new StoredJobs(askerOf(await openPeer(), notify), undefined, { folder: process.cwd(), language: 'shell' })
