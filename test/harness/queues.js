import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Job } from 'burla-node'
import { allContacts, firstContact } from '../../src/mesh/contact.js'
import { Mesh } from '../../src/mesh/mesh.js'
import { QUEUES } from '../../src/mesh/requests.js'
import { surveyQueues } from '../../src/owner/queue-census.js'
import { decodeToken } from '../../src/protocol/token.js'
import { portOf } from './mesh.js'
import { until } from './processes.js'

export const range = length => Array.from({ length }, (_, x) => x)
export const daemonOf = (mesh, name) => mesh.daemons.findLast(daemon => daemon.name === name)
export const statusOnce = (job, test) => until(async () => [await job.status()].find(test))

/** Starts these nodes again, on the ports that they had. */
export const restart = (mesh, ...names) => Promise.all(names.map(name => mesh.launch(name, [])))

export const stopAll = (mesh, signal, names) => Promise.all(names.map(name => daemonOf(mesh, name).stop(signal)))

export const warningsOf = daemon => daemon.events.filter(({ event }) => event === 'warning').map(one => one.message)

/** Evaluates code with `job` in scope, in a new client that tries every node. An error gives `{ error }`. */
export function askAnew(mesh, { id }, code) {
  const BURLA_PEERS = mesh.daemons.map(daemon => `127.0.0.1:${portOf(daemon)}`).join()
  const source = `const job = Job.fromId('${id}')
    console.log(JSON.stringify(await (${code}).catch(error => ({ error: error.message })) ?? null))`
  return mesh.script(source, { env: { BURLA_PEERS } }).json()
}

/** A job on two nodes, whose calls note their inputs. Those from `gateFrom` on wait for the note `go`. */
export async function spawnOnTwo(mesh, { total = 8, gateFrom = total } = {}) {
  const script = mesh.script(`
    const fn = async x => {
      board.note('calls', x)
      if (x >= ${gateFrom}) await board.waitFor('go')
      return x * 2
    }
    const job = await remoteFunction(fn).spawnMap(Array.from({ length: ${total} }, (_, x) => x))
    console.log(JSON.stringify(job.id))`)
  const job = Job.fromId(await script.json(), mesh.options())
  const isThere = ({ done, endedAt }) => (gateFrom < total ? script.board.notes('calls').length > done : endedAt)
  const status = await statusOnce(job, status => status.keepers.length === 2 && status.done > 0 && isThere(status))
  const [owner, backup] = status.keepers
  return { job, board: script.board, owner, backup, results: range(total).map(x => x * 2) }
}

/** The paths in a node's folder of the job's queue whose names match. */
export function queueFiles({ home }, { id }, pattern) {
  const machine = join(home, 'machines', readdirSync(join(home, 'machines'))[0], 'queues-1')
  const dir = existsSync(machine) && join(machine, readdirSync(machine)[0], id.slice(0, 16))
  const names = dir && existsSync(dir) ? readdirSync(dir) : []
  return names.filter(name => pattern.test(name)).map(name => join(dir, name))
}

export const DAMAGE = {
  flip(path) {
    const bytes = readFileSync(path)
    bytes[bytes.length >> 1] ^= 1
    writeFileSync(path, bytes)
  },
  cut: path => truncateSync(path, statSync(path).size >> 1),
  delete: path => rmSync(path)
}

async function withClient(mesh, ask) {
  const addresses = mesh.daemons.map(daemon => `/ip4/127.0.0.1/tcp/${portOf(daemon)}`)
  const client = await Mesh.create({ key: decodeToken(mesh.token).key, addresses, mdns: false })
  try {
    await client.start()
    await firstContact(client, false)
    await allContacts(client)
    return await ask(client)
  } finally {
    await client.stop()
  }
}

/** What `status` would count, with names in place of peer ids. */
export async function census(mesh) {
  const nameOf = peerId => mesh.daemons.find(daemon => daemon.peerId === peerId).name
  const shortages = await withClient(mesh, client => surveyQueues(client, AbortSignal.timeout(10_000)))
  return shortages.map(shortage => ({ ...shortage, away: shortage.away.map(nameOf).sort() }))
}

/** Waits until that node has heard from two keepers of a queue with so many jobs. They tell of changes with a delay. */
export const heardOfJobs = (mesh, name, count) =>
  withClient(mesh, client =>
    until(async () => {
      const listings = await QUEUES.request(client, daemonOf(mesh, name).peerId, 'directory', { listings: [] })
      return listings.filter(({ queues }) => queues.some(({ jobs }) => jobs === count)).length === 2
    })
  )
