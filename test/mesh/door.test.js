import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { encodeFrames } from '../../src/protocol/frames.js'
import { serveBlobs } from '../../src/mesh/blobs.js'
import { BLOBS, LINK } from '../../src/mesh/protocols.js'
import { newMeshKey } from '../../src/protocol/token.js'
import { packCells } from '../../src/protocol/values/cells.js'
import { canMount, withEmpty } from '../harness/hosts.js'
import { Member } from '../harness/member.js'
import { cli, sharedMesh, withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const HELD = `console.log(JSON.stringify(await remoteParallelMap(async x => { board.note('started'); await board.waitFor('go'); return x }, [10, 20])))`

describe('the door', () => {
  const lab = sharedMesh({ name: 'real' })
  let member
  const stillWorks = async () =>
    assert.deepEqual(await lab.mesh.script('console.log(await remoteParallelMap(x => x, [1]))').json(), [1])
  afterEach(() => member?.mesh.stop())

  it('lets a peer with another key reach no protocol', async () => {
    member = await Member.join(lab.mesh, {}, newMeshKey())
    assert.equal((await once(member.mesh, 'dial-failed'))[1], 'wrong-key')
    assert.deepEqual(
      [member.mesh.host.getConnections(), lab.mesh.daemons[0].events.filter(event => event.event === 'node-joined')],
      [[], []]
    )
  })

  it('gives a plain TCP client nothing but TLS’s alert', async () => {
    const socket = connect(Number(lab.mesh.daemons[0].addresses[0].split('/')[4]), '127.0.0.1')
    const received = []
    socket
      .on('data', chunk => received.push(chunk))
      .on('error', () => {})
      .write('\x13/multistream/1.0.0\n\x0b/tls/1.0.0\n'.repeat(3))
    await new Promise(resolve => socket.on('close', resolve))
    assert(Buffer.concat(received).length <= 7)
    assert.doesNotMatch(Buffer.concat(received).toString('latin1'), /burla|multistream/)
  })

  it('ends a stream with a malformed, oversized or deeply nested frame, and not the daemon', async () => {
    member = await Member.join(lab.mesh)
    const { peerId } = lab.mesh.daemons[0]
    await until(() => member.mesh.nodes.has(peerId))
    const header = bytes => Buffer.concat([Buffer.from([0, 0, bytes.length >> 8, bytes.length, 0, 0, 0, 0]), bytes])
    const frames = [
      Buffer.alloc(8, 0xff),
      header(Buffer.alloc(5000, 0x81)),
      header(Buffer.from('9bffffffffffffffff', 'hex')),
      Buffer.concat(encodeFrames({ type: 'get', hash: '../../mesh.json' }).flat()),
      Buffer.concat(encodeFrames({ type: 'get', hash: '0'.repeat(64), payload: Buffer.alloc(9) }).flat())
    ]
    for (const bytes of frames) await member.sendRaw(peerId, BLOBS.atFetcher.id, bytes)
    assert(member.mesh.nodes.has(peerId))
    await stillWorks()
  })

  it('reads no faster than a protocol’s rate, and loses nothing by it', async () => {
    member = await Member.join(lab.mesh)
    const flooder = await Member.join(lab.mesh)
    const protocol = { ...LINK, id: '/test/limited', maxMessagesPerSecond: 100 }
    let received = 0
    await member.mesh.handle(protocol, channel => channel.listen({ onMessage: () => received++ }))
    await until(() => flooder.mesh.isLinked(member.mesh.peerId))
    const startedAt = performance.now()
    const channel = flooder.mesh.open(member.mesh.peerId, protocol).listen({ onMessage() {} })
    for (const [burst, total] of [
      [150, 150],
      [1, 151]
    ]) {
      for (let sent = 0; sent < burst; sent++) channel.send({ type: 'ping' })
      await until(() => received === total)
    }
    await flooder.mesh.stop()
    assert(performance.now() - startedAt > 1400)
  })

  describe('takes from a member', () => {
    let script
    beforeEach(async () => {
      script = lab.mesh.script(HELD)
      await until(() => script.board.has('started'))
      member = await Member.join(lab.mesh)
    })
    afterEach('the job still gives the right results', async () => {
      script.board.note('go')
      assert.deepEqual(await script.json(), [10, 20])
    })

    it('no claim to another’s epoch', async () => {
      assert.equal((await (await member.attach(1)).next('revoke')).reason, 'fenced')
    })

    it('no results for another’s shard', async () => {
      const { channel, next } = await member.attach()
      await next('lease')
      channel.send({ type: 'results', shard: 1, start: 0, count: 1, elapsedMs: 1, payload: packCells([666]) })
      await script.printed(/member is left out: it reported on inputs that it does not hold/)
    })

    it('no results that cannot be read', async () => {
      const { channel, next } = await member.attach()
      channel.send({ type: 'claim', count: 1 })
      const { shard, start } = await next('shard')
      channel.send({ type: 'results', shard, start, count: 1, elapsedMs: 1, payload: packCells([1, 2]) })
      await script.printed(/member is left out: it sent results that cannot be read/)
    })

    it('no lease record or advert in another’s name', async () => {
      const { jobId } = await member.attach()
      const node = lab.mesh.daemons[0].peerId
      await member.mesh.dht.ready()
      await member.mesh.dht.writeLease({ jobId, node, epoch: 99, renewal: 1, cutOff: false, shards: [] })
      await member.mesh.advertise({ ...member.adverts[0], serial: 1e9, state: 'ended' })
      const { leases } = await until(async () => (await lab.mesh.status()).jobs.find(job => job.leases.length > 0))
      assert.deepEqual([leases.map(lease => lease.epoch), script.board.notes('started').length], [[1], 1])
    })
  })

  it('checks a blob against its hash, and gets it elsewhere', async () => {
    member = await Member.join(lab.mesh)
    const [{ home }] = lab.mesh.daemons
    let lied = false
    await serveBlobs(member.mesh, () => ({ bytes: 9, read: () => ((lied = true), [randomBytes(9)]) }), 1)
    await cli(home, ['pause']).output()
    const script = lab.mesh.script(
      `const data = Buffer.alloc(1e6, 3); console.log(await remoteParallelMap(at => data[at], [999]))`
    )
    await member.mesh.dht.ready()
    await member.mesh.dht.provide((await until(() => member.adverts[0])).codeHash)
    await cli(home, ['resume']).output()
    assert.deepEqual([await script.json(), lied], [[3], true])
  })

  it('keeps env out of gossip and logs', async () => {
    member = await Member.join(lab.mesh)
    const script = lab.mesh.script(
      `await remoteParallelMap(() => board.waitFor('go'), [1], { env: { TOKEN: 'hunter2' } })`
    )
    await until(() => member.adverts.length > 0)
    script.board.note('go')
    await script.output()
    assert.doesNotMatch(
      JSON.stringify([member.adverts, lab.mesh.daemons[0].events, lab.mesh.daemons[0].stderr, script.stderr]),
      /hunter2/
    )
  })
})

describe('a full disk', () => {
  it('makes a node step aside with a clear reason, and damages nothing', function () {
    requires(this, canMount, 'mount namespaces')
    return withMesh([{ cpus: 0.5 }], async mesh => {
      const daemon = await mesh.add({
        name: 'full',
        node: [...withEmpty([join(mesh.dir, 'full')], '256k'), process.execPath]
      })
      const { stderr } = await mesh.script(
        `const data = Buffer.alloc(2e6); await remoteParallelMap(at => data[at], [1])`
      ).ended
      assert.match(stderr, /NoCapacityError[^]*full is left out: The disk is full/)
      const files = readdirSync(`/proc/${daemon.process.pid}/root${daemon.home}`, { recursive: true })
      assert.deepEqual([files.includes('mesh.json'), files.filter(file => /draft|tmp/.test(file))], [true, []])
      assert.deepEqual(await mesh.script('console.log(await remoteParallelMap(x => x, [1]))').json(), [1])
    })
  })
})
