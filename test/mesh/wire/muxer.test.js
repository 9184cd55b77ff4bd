import '../../../src/mesh/host/polyfill.js'
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { Duplex } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { Kind, WINDOW_BYTES } from '../../../src/mesh/wire/muxed-stream.js'
import { HEADER_BYTES, MAX_INBOUND_STREAMS, Muxer } from '../../../src/mesh/wire/muxer.js'
import { until } from '../../harness/processes.js'

const MIB = 2 ** 20

function started(socket, direction) {
  const incoming = []
  const muxer = new Muxer(socket, direction).start({ onIncomingStream: stream => incoming.push(stream) })
  return { muxer, socket, incoming }
}

/** A muxer on a stream that the test feeds, with each write that it makes. */
function onScript() {
  const writes = []
  const write = (bytes, _encoding, done) => {
    writes.push(bytes)
    done()
  }
  return { ...started(new Duplex({ read() {}, write }), 'inbound'), writes }
}

function packet(kind, id, count = 0) {
  const header = Buffer.alloc(HEADER_BYTES, kind)
  header.writeUInt32BE(id, 1)
  header.writeUInt32BE(count, 5)
  return header
}

/** All that a stream gives, and the error that ends it. */
async function readAll(stream) {
  const chunks = []
  try {
    for await (const list of stream.source) chunks.push(...list)
    return { bytes: Buffer.concat(chunks) }
  } catch (error) {
    return { bytes: Buffer.concat(chunks), error }
  }
}

describe('the muxer', () => {
  describe('on a socket', () => {
    let near, far
    beforeEach(async () => {
      const server = createServer().listen(0, '127.0.0.1')
      await once(server, 'listening')
      near = started(connect(server.address().port, '127.0.0.1'), 'outbound')
      far = started((await once(server, 'connection'))[0], 'inbound')
      server.close()
    })
    afterEach(() => near.socket.destroy())

    async function pair() {
      const opened = near.muxer.newStream()
      return [opened, await until(() => far.incoming.shift())]
    }

    it('echoes writes of any sizes on streams side by side, and then forgets the streams', () => {
      const size = fc.oneof(fc.nat(100), fc.nat(300_000), fc.constant(WINDOW_BYTES + 1))
      const noise = Buffer.from(Uint32Array.from({ length: 2 * MIB }, (_, at) => at).buffer)
      const echo = async sizes => {
        const [stream, other] = await pair()
        const writes = sizes.map((count, at) => noise.subarray(at + stream.number, at + stream.number + count))
        const [{ bytes, error }] = await Promise.all([readAll(stream), stream.sink(writes), other.sink(other.source)])
        assert(!error && bytes.equals(Buffer.concat(writes)))
      }
      const property = fc.asyncProperty(fc.array(fc.array(size, { maxLength: 4 }), { maxLength: 3 }), async plans => {
        await Promise.all(plans.map(echo))
        assert.deepEqual([near.muxer.streams, far.muxer.streams], [[], []])
      })
      return fc.assert(property, { seed: 20, numRuns: 15 })
    })

    it('holds a sender to the window of a stream that nobody reads, while other streams go on', async () => {
      const [stalled, unread] = await pair()
      const sending = stalled.sink([Buffer.alloc(3 * WINDOW_BYTES)])
      await until(() => unread.receivableBytes === 0)
      const [free, other] = await pair()
      await free.sink([Buffer.from('hello')])
      assert.deepEqual([`${(await readAll(other)).bytes}`, stalled.writeStatus], ['hello', 'writing'])
      assert.equal((await readAll(unread)).bytes.length, 3 * WINDOW_BYTES)
      await sending
    })

    it('closes a stream only after the bytes that wait for credit', async () => {
      const [stream, other] = await pair()
      void stream.sink([Buffer.alloc(2 * WINDOW_BYTES)])
      const closing = stream.close()
      await until(() => other.receivableBytes === 0)
      const { bytes, error } = await readAll(other)
      assert.deepEqual([bytes.length, error], [2 * WINDOW_BYTES, undefined])
      await closing
    })

    it('frees a sender whose reader has closed', async () => {
      const [stream, other] = await pair()
      await other.close()
      await stream.sink([Buffer.alloc(3 * WINDOW_BYTES)])
      assert.deepEqual([near.muxer.streams, far.muxer.streams], [[], []])
    })

    for (const [what, end] of [
      ['a reset', stream => stream.abort(new Error('enough'))],
      ['a closed connection', () => near.muxer.close()]
    ]) {
      it(`gives what came before ${what}, and then an error`, async () => {
        const [stream, other] = await pair()
        await stream.sink(
          (async function* () {
            yield Buffer.from('last words')
            await end(stream)
          })()
        )
        await until(() => other.status === 'reset')
        const { bytes, error } = await readAll(other)
        assert.deepEqual([`${bytes}`, error instanceof Error], ['last words', true])
      })
    }
  })

  it('reads packets that are cut anywhere', () => {
    const wire = Buffer.concat([
      ...[packet(Kind.open, 1), packet(Kind.data, 1, 2), Buffer.from('ab'), packet(Kind.data, 1, 0)],
      ...[packet(Kind.data, 7, 1), Buffer.from('x'), packet(Kind.data, 1, 1), Buffer.from('c'), packet(Kind.end, 1)]
    ])
    const property = fc.asyncProperty(fc.uniqueArray(fc.integer({ min: 1, max: wire.length - 1 })), async cuts => {
      const { socket, incoming } = onScript()
      const starts = [0, ...cuts.sort((a, b) => a - b)]
      for (const [at, start] of starts.entries()) socket.push(wire.subarray(start, starts[at + 1]))
      await nextTurn()
      assert.deepEqual(await readAll(incoming[0]), { bytes: Buffer.from('abc') })
    })
    return fc.assert(property, { seed: 20, numRuns: 50 })
  })

  it('makes one write of what all streams send in one turn, and does not copy a large part', async () => {
    const { muxer, writes } = onScript()
    const large = Buffer.alloc(200_000)
    await Promise.all(
      [[Buffer.from('a')], [Buffer.from('b'), Buffer.from('c')]].map(all => muxer.newStream().sink(all))
    )
    await nextTurn()
    assert.equal(writes.length, 1)
    await muxer.newStream().sink([large])
    await until(() => writes.some(bytes => bytes.buffer === large.buffer))
  })

  it('ends a connection whose peer breaks the rules', async () => {
    const open = packet(Kind.open, 1)
    const faults = [
      [packet(9, 1)],
      [packet(Kind.open, 2)],
      [open, open],
      [open, packet(Kind.data, 1, WINDOW_BYTES + 1)]
    ]
    for (const packets of faults) {
      const { socket, muxer } = onScript()
      socket.push(Buffer.concat(packets))
      await once(socket, 'close')
      assert.throws(() => muxer.newStream(), { code: 'PROTOCOL' })
    }
  })

  it('resets the streams that are too many', async () => {
    const { socket, incoming, writes } = onScript()
    for (let at = 0; at <= MAX_INBOUND_STREAMS; at++) socket.push(packet(Kind.open, 2 * at + 1))
    assert.deepEqual(await until(() => writes[0]), packet(Kind.reset, 2 * MAX_INBOUND_STREAMS + 1))
    assert.equal(incoming.length, MAX_INBOUND_STREAMS)
  })
})
