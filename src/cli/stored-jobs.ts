import { StoredJobs } from '../client/detached/access.js'
import { ClientMesh } from '../client/network/client-mesh.js'
import { askerOf } from '../client/network/session.js'
import { homeDir, Login, mdnsAllowed, peersFromEnvironment } from '../protocol/home/home.js'
import { requireMesh } from './membership.js'

/** The detached jobs and deployments of this machine's mesh. */
export async function openStoredJobs(): Promise<StoredJobs> {
  const { key, addresses } = requireMesh(new Login(homeDir()))
  const client = await ClientMesh.connect(
    { key, addresses: [...peersFromEnvironment(), ...addresses] },
    mdnsAllowed(),
    homeDir()
  )
  return new StoredJobs(askerOf(client))
}
