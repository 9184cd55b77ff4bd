// node wire.js ours|yamux large|small: echoes on one stream of a secured socket, with each muxer.
// It prints MB/s for large writes, and round trips a second for small ones, of which 32 are under way.
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { pipeline } from 'node:stream/promises'
import { yamux } from '@chainsafe/libp2p-yamux'
import { pushable } from 'it-pushable'
import { register } from 'tsx/esm/api'

register()
await import('../../src/mesh/host/polyfill.js')
const { keyFromSeed } = await import('../../src/mesh/host/identity.js')
const { Handshake } = await import('../../src/mesh/wire/handshake.js')
const { Muxer } = await import('../../src/mesh/wire/muxer.js')

const [muxerName, work, givenKey] = process.argv.slice(2)
const MIB = 2 ** 20
const UNDER_WAY = 32
const WORKS = {
  large: { bytes: 250_000, count: 2000, perEcho: 2 * 0.25 },
  small: { bytes: 100, count: 50_000, perEcho: 1 }
}

const noLog = Object.assign(() => {}, { error() {}, trace() {}, newScope: () => noLog })

const MUXERS = {
  ours: (socket, init) => new Muxer(socket, init.direction, noLog).start(init),
  /** With the same window and packets. Each packet is one write, as libp2p's transports make it. */
  yamux(socket, init) {
    const sizes = { maxMessageSize: 320 * 1024, initialStreamWindowSize: MIB, maxStreamWindowSize: 4 * MIB }
    const factory = yamux({ enableKeepAlive: false, ...sizes })({ logger: { forComponent: () => noLog } })
    const muxer = factory.createStreamMuxer(init)
    async function* flattened(packets) {
      for await (const packet of packets) yield packet.subarray()
    }
    void muxer.sink(socket)
    pipeline(muxer.source, flattened, socket).catch(() => process.exit(0))
    return muxer
  }
}

const key = givenKey ?? randomBytes(32).toString('hex')
const handshake = new Handshake(Buffer.from(key, 'hex'), keyFromSeed())

async function echoes(muxer, { bytes, count }) {
  const block = randomBytes(bytes)
  const stream = muxer.newStream()
  const outgoing = pushable({ objectMode: true })
  void stream.sink(outgoing)
  const echo = Buffer.alloc(bytes)
  let sent = 0
  let received = 0
  for (; sent < UNDER_WAY; sent++) outgoing.push(block)
  for await (const list of stream.source) {
    for (const chunk of list) {
      for (let at = 0; at < chunk.length;) {
        const copied = chunk.copy(echo, received % bytes, at)
        at += copied
        received += copied
        if (received % bytes > 0) continue
        assert(echo.equals(block))
        if (sent++ < count) outgoing.push(block)
      }
    }
    if (received === count * bytes) return
  }
  throw new Error('the stream ended early')
}

if (givenKey) {
  process.on('disconnect', () => process.exit(0))
  const server = createServer({ noDelay: true }, async raw => {
    const { socket } = await handshake.asListener(raw, AbortSignal.timeout(10_000))
    MUXERS[muxerName](socket, {
      direction: 'inbound',
      onIncomingStream: stream => stream.sink(stream.source).catch(() => process.exit(0))
    })
  })
  server.listen(0, '127.0.0.1', () => process.send(server.address().port))
} else {
  const [port] = await once(fork(import.meta.filename, [muxerName, work, key]), 'message')
  const raw = connect({ host: '127.0.0.1', port, noDelay: true })
  await once(raw, 'connect')
  const { socket } = await handshake.asDialer(raw, AbortSignal.timeout(10_000))
  const muxer = MUXERS[muxerName](socket, { direction: 'outbound' })
  const plan = WORKS[work]
  await echoes(muxer, { ...plan, count: plan.count / 5 })
  const startedAt = performance.now()
  await echoes(muxer, plan)
  console.log((plan.count * plan.perEcho * 1000) / (performance.now() - startedAt))
  process.exit(0)
}
