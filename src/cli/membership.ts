import type { Command } from 'commander'
import { debugFor } from '../base/debug.js'
import { listed } from '../base/format.js'
import { homeDir, Login, mdnsAllowed } from '../machine/home/home.js'
import { firstContact, keyWasRejected, unreachableError } from '../mesh/contact.js'
import { askDaemon } from '../node/daemon/control.js'
import { openDialingMesh } from '../owner/owner-peer.js'
import { isOnLoopback } from '../protocol/addresses.js'
import { ConfigurationError } from '../protocol/errors.js'
import { decodeToken, encodeToken, meshIdOf } from '../protocol/token.js'
import { requireMesh, withGivenPeers } from './connect.js'
import { example } from './help.js'

const debug = debugFor('cli')

async function invite(): Promise<void> {
  const login = new Login(homeDir())
  const { key, addresses } = requireMesh(login)
  const daemon =
    meshIdOf(key) === login.savedMeshId()
      ? await askDaemon(login.home, { command: 'info' }).catch(debug.swallow('cannot ask the daemon for its addresses'))
      : undefined
  const current = daemon?.addresses ?? []
  // A node that started before its network has saved its loopback address.
  const saved = current.every(isOnLoopback) ? addresses : addresses.filter(address => !isOnLoopback(address))
  console.log(encodeToken({ key, addresses: [...new Set([...current, ...saved])] }))
}

async function refuseWhileRunning(login: Login, what: string): Promise<void> {
  const daemon = await askDaemon(login.home, { command: 'info' })
  if (daemon)
    throw new ConfigurationError(
      `A node is running on this machine with the saved key (pid ${daemon.pid}). Stop it before you ${what}.`
    )
}

export async function logIn(token: string): Promise<void> {
  const login = new Login(homeDir())
  const { key, addresses } = withGivenPeers(login.withKnownPeers(decodeToken(token)))
  if (meshIdOf(key) !== login.savedMeshId()) await refuseWhileRunning(login, 'log in to another mesh')
  const { mesh, mdns } = await openDialingMesh({ key, addresses }, mdnsAllowed(), login.home)
  await mesh.start()
  const met = await firstContact(mesh, mdns)
  if (keyWasRejected(mesh)) throw unreachableError(mesh)
  const reported = [...mesh.reported.values()].flatMap(node => node.addresses)
  const backup = login.save({ key, addresses: [...new Set([...reported, ...addresses])] })
  if (backup) console.error(`This machine was in another mesh. That one's key is now in ${backup}.`)
  if (met) console.log(`Logged in to a mesh of ${mesh.reported.size} ${mesh.reported.size === 1 ? 'node' : 'nodes'}.`)
  else console.error(`The token is saved, but ${unreachableError(mesh).message}`)
}

async function logOut({ all }: { all?: boolean }): Promise<void> {
  const login = new Login(homeDir())
  await refuseWhileRunning(login, 'log out')
  const before = login.sharers()
  const hadKey = all ? login.forgetEverywhere() : login.forget()
  const after = login.sharers()
  console.log(hadKey ? 'Logged out. Scripts now run on this machine alone.' : 'This machine was not logged in.')
  if (after.length > 0)
    console.log(`The key in ${login.home} stays, for ${listed(after)}. \`burla-node logout --all\` removes it.`)
  else if (before.length > 0)
    console.log(`It is gone for ${listed(before)} too. Nodes that run there keep it until they stop.`)
  if (process.env.BURLA_API_KEY) console.error('BURLA_API_KEY is set, and still applies.')
}

export function addMembership(program: Command): void {
  program
    .command('invite')
    .description('print the token with which others join or log in')
    .addHelpText('after', example('invite > token.txt'))
    .action(invite)
  program
    .command('login')
    .description('let scripts on this machine use a mesh')
    .argument('<token>', 'from `burla-node invite`')
    .addHelpText('after', example('login burla1_…'))
    .action(logIn)
  program
    .command('logout')
    .description('take this machine out of its mesh')
    .option('--all', 'also remove the key for all machines that share this home folder')
    .addHelpText('after', example('logout'))
    .action(logOut)
}
