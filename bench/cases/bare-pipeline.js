// The least that a remote call can cost on our stack: a client, a libp2p peer in another process, and its child.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { yamux } from '@chainsafe/libp2p-yamux'
import { preSharedKey } from '@libp2p/pnet'
import { tcp } from '@libp2p/tcp'
import { tls } from '@libp2p/tls'
import { multiaddr } from '@multiformats/multiaddr'
import { byteStream } from 'it-byte-stream'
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

function peer(key, listen) {
  return createLibp2p({
    addresses: { listen },
    transports: [tcp()],
    connectionProtector: preSharedKey({ psk: Buffer.from(`/key/swarm/psk/1.0.0/\n/base16/\n${key}`) }),
    connectionEncrypters: [tls()],
    streamMuxers: [yamux({ initialStreamWindowSize: 2 ** 20, maxStreamWindowSize: 4 * 2 ** 20 })],
    connectionMonitor: { enabled: false }
  })
}

function numbersOn(stream) {
  const bytes = byteStream(stream)
  return {
    write: number => bytes.write(new Uint8Array(Float64Array.of(number).buffer)),
    read: async () => (await bytes.read({ bytes: 8 })).getFloat64(0, true)
  }
}

async function dialNewPeer(protocol) {
  const key = randomBytes(32).toString('hex')
  const [address] = await once(fork(import.meta.filename, ['peer', key]), 'message')
  return (await peer(key, [])).dialProtocol(multiaddr(address), protocol)
}

/** Resolves to a function that has a number doubled at the far end. */
export async function startPipeline() {
  const numbers = numbersOn(await dialNewPeer(PROTOCOL))
  return x => numbers.write(x).then(numbers.read)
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
  if (process.argv[2] === 'child') process.on('message', x => process.send(x * 2))
  else {
    const child = fork(import.meta.filename, ['child'])
    const host = await peer(process.argv[3], ['/ip4/127.0.0.1/tcp/0'])
    await host.handle(PROTOCOL, async ({ stream }) => {
      const numbers = numbersOn(stream)
      child.on('message', numbers.write)
      for (let x; (x = await numbers.read().catch(() => {})) !== undefined;) child.send(x)
    })
    await host.handle(SINK, async ({ stream }) => {
      let bytes = 0
      for await (const piece of stream.source) bytes += piece.length
      await stream.sink([Buffer.from(`${bytes}`)])
    })
    process.send(host.getMultiaddrs()[0].toString())
  }
}
