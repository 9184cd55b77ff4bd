import assert from 'node:assert/strict'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { CLI } from '../../scripts/local-mesh.js'
import { decodeToken, encodeToken } from '../../src/protocol/token.js'
import { Member } from '../harness/member.js'
import { portOf, TestMesh } from '../harness/mesh.js'
import { until, writeFiles } from '../harness/processes.js'

/** A firewall that needs no root: until it is opened, its process can dial only the allowed ports. */
const FIREWALL = `
  import { existsSync } from 'node:fs'
  import { Socket } from 'node:net'
  export function raiseFirewall(allowedPorts, openedByFile) {
    const { connect } = Socket.prototype
    Socket.prototype.connect = function (...args) {
      const [{ port }] = args.flat()
      if (!port || allowedPorts.includes(String(port)) || existsSync(openedByFile)) return connect.apply(this, args)
      const error = Object.assign(new Error('the firewall blocks port ' + port), { code: 'EHOSTUNREACH' })
      process.nextTick(() => this.destroy(error))
      return this
    }
    return () => (Socket.prototype.connect = connect)
  }`

describe('gossip', () => {
  let lab
  before(() => (lab = new TestMesh()))
  after(() => lab.stop())

  it('tells a node of a job and its shards through another node, and the node then works on it', async () => {
    const opened = join(lab.dir, 'opened')
    writeFiles(lab.dir, { 'firewall.mjs': FIREWALL })
    const firewall = pathToFileURL(join(lab.dir, 'firewall.mjs')).href
    const nodeThatDialsOnly = (...daemons) => {
      const preload = `import { raiseFirewall } from ${JSON.stringify(firewall)}
        raiseFirewall(${JSON.stringify(daemons.map(portOf))}, ${JSON.stringify(opened)})`
      return [process.execPath, '--import', `data:text/javascript,${encodeURIComponent(preload)}`]
    }
    const tokenOf = daemon =>
      encodeToken({ key: decodeToken(lab.token).key, addresses: [`/ip4/127.0.0.1/tcp/${portOf(daemon)}`] })

    // The only node owns the queue. Each call holds its slot, so the job goes on wanting more.
    const owner = await lab.add({ name: 'owner', node: nodeThatDialsOnly() })
    const script = lab.script(`
      const wait = remoteFunction(async text => {
        board.note(currentCall().node, text)
        await board.waitFor('go')
        return currentCall().node
      })
      const job = await wait.spawnMap(Array.from({ length: 12 }, (_, index) => 'input ' + index))
      console.log(JSON.stringify(await job.get()))`)
    const { board } = script
    await until(() => board.has('owner'))
    // It passes gossip on, and no connections.
    const relay = await lab.add({ name: 'relay', env: { BURLA_RELAY: 'off' } })
    await until(() => board.has('relay'))
    const far = await lab.add({ name: 'far', token: tokenOf(relay), node: nodeThatDialsOnly(relay) })

    // A client that reaches one node shows the jobs that this node's scheduler knows, and no others.
    await until(async () => {
      const env = { BURLA_API_KEY: tokenOf(far), BURLA_HOME: join(lab.dir, 'asker') }
      const { jobs } = await lab.run([...nodeThatDialsOnly(far), CLI, 'status', '--json'], { env }).json()
      return jobs.length === 1
    })

    // A peer in the same place shows what such a relayed advert holds.
    const { raiseFirewall } = await import(firewall)
    const lowerFirewall = raiseFirewall([portOf(relay)], opened)
    let member
    try {
      member = await Member.join({ token: tokenOf(relay) })
      const advert = await until(() => member.adverts[0])
      assert.deepEqual([advert.owner, member.mesh.isLinked(owner.peerId)], [owner.peerId, false])
      const running = [...board.notes('owner'), ...board.notes('relay')]
      const waiting = [...Array(12).keys()].filter(index => !running.includes(`input ${index}`))
      assert.deepEqual(
        advert.shards.map(({ start, count }) => [start, count]),
        waiting.map(index => [index, 1])
      )
      assert(advert.shards.every(shard => shard.bytes >= 'input 0'.length))
    } finally {
      await member?.mesh.stop()
      lowerFirewall()
    }
    const hasMet = owner.events.some(({ event, peerId }) => event === 'node-joined' && peerId === far.peerId)
    assert.deepEqual([hasMet, board.has('far')], [false, false])

    // Inputs and results do need a connection to the owner.
    writeFiles(lab.dir, { opened: '' })
    await until(() => board.notes('far').length > 0)
    const first = Number(board.notes('far')[0].split(' ')[1])
    board.note('go')
    const nodes = await script.json()
    assert.deepEqual([nodes.length, nodes[first]], [12, 'far'])
  })
})
