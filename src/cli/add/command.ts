import type { Command } from 'commander'
import { counted, listed } from '../../base/format.js'
import { homeDir, Login, mdnsAllowed } from '../../machine/home/home.js'
import { openDialingMesh } from '../../owner/owner-peer.js'
import { type Invite, newMeshKey } from '../../protocol/token.js'
import { oneLine } from '../colour.js'
import { withGivenPeers } from '../connect.js'
import { example, exitWith, usageError } from '../help.js'
import { addNodeFlags } from '../node/node-flags.js'
import { Rollout } from './rollout.js'

function checkHosts(hosts: string[], flags: { name?: string }): void {
  if (hosts.some(host => /^burla\d+_/.test(host)))
    throw usageError(
      '`add` takes no token. To use another mesh than this machine’s, run `burla-node login TOKEN` first.'
    )
  const wrong = hosts.find(host => !/^[^\s,-][^\s,]*$/.test(host))
  if (wrong !== undefined)
    throw usageError(`${JSON.stringify(wrong)} is not a host. Write HOST or USER@HOST, with spaces between hosts.`)
  if (hosts.length > 1 && flags.name !== undefined && flags.name !== 'auto')
    throw usageError('--name would give all these machines one name. Add them one at a time, or leave it out.')
}

/** Saved before any machine gets it, so that none is left with a key that this one has lost. */
function startMesh(login: Login): Invite {
  const invite = { key: newMeshKey(), addresses: [] }
  login.save(invite)
  return invite
}

const labelled = (host: string, text: string): string =>
  `${host}: ${text
    .split('\n')
    .map(oneLine)
    .join(`\n${' '.repeat(host.length + 2)}`)}`

async function add(typed: string[], flags: { name?: string }): Promise<void> {
  const hosts = [...new Set(typed)]
  checkHosts(hosts, flags)
  const login = new Login(homeDir())
  const known = login.current()
  const invite = withGivenPeers(known ?? startMesh(login))
  const { mesh } = await openDialingMesh(invite, mdnsAllowed(), login.home)
  await mesh.start()
  const failed = new Set<string>()
  const rollout = new Rollout({
    ...{ hosts, flags, login, invite, mesh },
    mayAsk: process.stdin.isTTY === true,
    say: (host, text) => console.log(labelled(host, text)),
    fail(host, text) {
      failed.add(host)
      console.error(labelled(host, `Failed. ${text}`))
    }
  })
  await rollout.run()
  // A key that no machine has would only keep scripts from running here.
  if (!known && !rollout.hasGivenKey) login.forget()
  if (!known && rollout.hasGivenKey)
    console.log('This is a new mesh, and scripts on this machine now use it. `burla-node invite` prints its token.')
  if (mesh.nodes.size > 0) console.log(`The mesh has ${counted(mesh.nodes.size, 'node')} in reach.`)
  if (failed.size === 0) return
  console.error(
    `Failed: ${listed(
      hosts.filter(host => failed.has(host)),
      Infinity
    )}.`
  )
  throw exitWith(1)
}

export function addAdd(program: Command): void {
  addNodeFlags(program.command('add'))
    .description('set machines up over your own ssh, as services in this mesh; again, to upgrade them')
    .argument('<hosts...>', 'each as for ssh: [USER@]HOST')
    .addHelpText('after', example('add ws1 ws2 ada@ws3 --hours 19-7'))
    .action(add)
}
