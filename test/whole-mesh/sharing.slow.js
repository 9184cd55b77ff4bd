import assert from 'node:assert/strict'
import { join } from 'node:path'
import { canMakeLan, LAN_NEEDS, withLan } from '../harness/lan.js'
import { withMesh } from '../harness/mesh.js'
import { requires, until } from '../harness/processes.js'

const ENDLESS = `
  const fn = () => { board.note('calls'); return new Promise(resolve => setTimeout(resolve, 100)) }
  for await (const _ of remoteParallelStream(fn, (function* () { for (;;) yield 0 })()));`
const NEEDS_FOUR = `console.log(JSON.stringify(await remoteParallelMap(() => currentCall().node, [1], { funcCpu: 4, grow: true })))`

describe('jobs that share a mesh', () => {
  it('a small one passes a huge one, and two huge ones get equal shares', () =>
    withMesh([{ cpus: 3 }, { cpus: 1 }], async mesh => {
      const calls = script => script.board.notes('calls').length
      const first = mesh.script(ENDLESS)
      await until(() => calls(first) > 20)
      assert.deepEqual(await mesh.script('console.log(await remoteParallelMap(x => x, [1, 2]))').json(), [1, 2])
      const second = mesh.script(ENDLESS)
      await until(() => calls(second) > 30)
      const before = [calls(first), calls(second)]
      await until(() => calls(first) + calls(second) - before[0] - before[1] > 200)
      const ratio = (calls(first) - before[0]) / (calls(second) - before[1])
      assert(ratio > 0.7 && ratio < 1.4, `${ratio}`)
    }))
})

describe('grow', () => {
  it('waits for a node that fits, and has the grow command run at a limited rate', () =>
    withMesh([{}], async mesh => {
      const board = mesh.board()
      await mesh.add({
        flags: ['--grow-command', `echo "$BURLA_GROW_CPUS $BURLA_GROW_SLOTS" >> '${join(board.dir, 'asked')}'`]
      })
      const script = mesh.script(NEEDS_FOUR)
      await script.printed(/no node can run this job yet/)
      await until(() => board.notes('asked').length > 0)
      const impatient = await mesh.script(NEEDS_FOUR, { env: { BURLA_WAIT_SECONDS: '4' } }).ended
      assert.match(impatient.stderr, /NoCapacityError: .*none came in 4 s/)
      await mesh.add({ name: 'big', cpus: 4 })
      assert.deepEqual([await script.json(), board.notes('asked')], [['big'], ['4 1']])
    }))

  it('sends Wake-on-LAN to a machine that went away', function () {
    requires(this, canMakeLan, LAN_NEEDS)
    return withLan(3, {}, async (lan, a, b, laptop) => {
      const small = await lan.join(a, ['--cpus', '1'])
      const big = await lan.join(b, [lan.token, '--cpus', '4', '--name', 'big'])
      await small.event('node-joined')
      await big.stop()
      // Stands in for the network card of a machine that is off.
      const card = lan.run([
        ...b.node,
        '-e',
        `require('dgram').createSocket('udp4').on('message', packet => {
        console.log(JSON.stringify([packet.toString('hex'), require('os').networkInterfaces().eth0[0].mac])); process.exit() }).bind(9)`
      ])
      const script = lan.scriptOn(laptop, NEEDS_FOUR)
      const [packet, mac] = await card.json()
      assert.equal(packet, 'ff'.repeat(6) + mac.replaceAll(':', '').repeat(16))
      await lan.join(b, [])
      assert.deepEqual(await script.json(), ['big'])
    })
  })
})
