// The least that a remote call can cost on our stack: a client, a libp2p peer in another process, and its child.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { yamux } from '@chainsafe/libp2p-yamux'
import { preSharedKey } from '@libp2p/pnet'
import { tcp } from '@libp2p/tcp'
import { tls } from '@libp2p/tls'
import { multiaddr } from '@multiformats/multiaddr'
import { decode, encode } from 'cbor-x'
import * as lp from 'it-length-prefixed'
import { pushable } from 'it-pushable'
import { createLibp2p } from 'libp2p'

const PROTOCOL = '/bare/1'
const SINK = '/sink/1'
const PIECE_BYTES = 60 * 1024

// libp2p needs it, and Node 20 lacks it.
Promise.withResolvers ??= () => {
  const settlers = {}
  return Object.assign(settlers, {
    promise: new Promise((resolve, reject) => Object.assign(settlers, { resolve, reject }))
  })
}

/** With the key `none`, there is no pnet: TLS alone is the most that any cipher of ours could reach. */
function peer(key, listen) {
  return createLibp2p({
    addresses: { listen },
    transports: [tcp()],
    connectionProtector:
      key === 'none' ? undefined : preSharedKey({ psk: Buffer.from(`/key/swarm/psk/1.0.0/\n/base16/\n${key}`) }),
    connectionEncrypters: [tls()],
    streamMuxers: [yamux({ initialStreamWindowSize: 2 ** 20, maxStreamWindowSize: 4 * 2 ** 20 })],
    connectionMonitor: { enabled: false }
  })
}

async function dialNewPeer(protocol, key = randomBytes(32).toString('hex')) {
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
export async function startSink(key) {
  const stream = await dialNewPeer(SINK, key)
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
