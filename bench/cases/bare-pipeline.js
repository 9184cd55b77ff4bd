// The least that a remote call can cost on our stack: a client, a libp2p peer in another process, and its child.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { multiaddr } from '@multiformats/multiaddr'
import { decode, encode } from 'cbor-x'
import * as lp from 'it-length-prefixed'
import { pushable } from 'it-pushable'
import { createLibp2p } from 'libp2p'
import { register } from 'tsx/esm/api'

register()
await import('../../src/mesh/host/polyfill.js')
const { keyFromSeed } = await import('../../src/mesh/host/identity.js')
const { MeshTransport } = await import('../../src/mesh/wire/transport.js')

const PROTOCOL = '/bare/1'
const SINK = '/sink/1'
const PIECE_BYTES = 250 * 1024

function peer(key, listen) {
  const privateKey = keyFromSeed()
  const options = { key: Buffer.from(key, 'hex'), privateKey, onOldRelease() {} }
  return createLibp2p({
    privateKey,
    addresses: { listen },
    transports: [({ logger }) => new MeshTransport(options, logger)],
    connectionMonitor: { enabled: false }
  })
}

async function dialNewPeer(protocol) {
  const key = randomBytes(32).toString('hex')
  const [address] = await once(fork(import.meta.filename, ['peer', key]), 'message')
  return (await peer(key, [])).dialProtocol(multiaddr(address), protocol)
}

/** Resolves to a function that has a list of numbers doubled at the far end. Several lists may be under way. */
export async function startPipeline() {
  const stream = await dialNewPeer(PROTOCOL)
  const [outgoing, waiting] = [pushable(), []]
  void stream.sink(lp.encode(outgoing))
  void (async () => {
    for await (const message of lp.decode(stream.source)) waiting.shift()(decode(message.subarray()))
  })()
  return inputs => new Promise(resolve => (waiting.push(resolve), outgoing.push(encode(inputs))))
}

/** Resolves to a function that sends a block many times, and gives how many bytes the far end has counted. */
export async function startSink() {
  const stream = await dialNewPeer(SINK)
  return async (block, times) => {
    function* pieces() {
      for (let left = times; left > 0; left--)
        for (let at = 0; at < block.length; at += PIECE_BYTES) yield block.subarray(at, at + PIECE_BYTES)
    }
    await stream.sink(pieces())
    for await (const answer of stream.source) return Number(Buffer.from(answer.subarray()))
  }
}

if (process.argv[1] === import.meta.filename) {
  process.on('disconnect', () => process.exit(0))
  if (process.argv[2] === 'child') {
    for await (const message of lp.decode(process.stdin))
      process.stdout.write(lp.encode.single(encode(decode(message.subarray()).map(x => x * 2))).subarray())
  } else {
    const child = fork(import.meta.filename, ['child'], { stdio: ['pipe', 'pipe', 'inherit', 'ipc'] })
    const host = await peer(process.argv[3], ['/ip4/127.0.0.1/tcp/0'])
    await host.handle(PROTOCOL, async ({ stream }) => {
      void stream.sink(child.stdout)
      for await (const bytes of stream.source) child.stdin.write(bytes.subarray())
    })
    await host.handle(SINK, async ({ stream }) => {
      let bytes = 0
      for await (const piece of stream.source) bytes += piece.length
      await stream.sink([Buffer.from(`${bytes}`)])
    })
    process.send(host.getMultiaddrs()[0].toString())
  }
}
