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
    streamMuxers: [yamux()],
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

/** Resolves to a function that has a number doubled at the far end. */
export async function startPipeline() {
  const key = randomBytes(32).toString('hex')
  const [address] = await once(fork(import.meta.filename, ['peer', key]), 'message')
  const numbers = numbersOn(await (await peer(key, [])).dialProtocol(multiaddr(address), PROTOCOL))
  return x => numbers.write(x).then(numbers.read)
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
    process.send(host.getMultiaddrs()[0].toString())
  }
}
