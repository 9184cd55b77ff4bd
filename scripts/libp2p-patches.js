// What the build changes in libp2p, which has no option for any of it.
import { readFileSync } from 'node:fs'

const LIBP2P_FILE = /node_modules.(libp2p|@libp2p|@chainsafe).*\.js$/

const PATCHES = [
  // TLS certificates are dated one hour back, so a machine whose clock is further off cannot connect. Peers are trusted
  // by key and never by date, so ours start in 1970.
  ['new Date(now - CERT_VALIDITY_PERIOD_FROM)', 'new Date(0)'],
  // One backward jump of the wall clock turns adaptive time-outs into NaN, and every DHT query fails from then on.
  ['Date.now()', 'Math.floor(performance.timeOrigin + performance.now())'],
  // Making a certificate takes longer than the rest of a handshake. The spec of libp2p's TLS lets a peer keep one.
  [
    'export async function generateCertificate(privateKey, options) {',
    `const certificates = new WeakMap()
     export function generateCertificate(privateKey) {
       if (!certificates.has(privateKey)) certificates.set(privateKey, makeCertificate(privateKey))
       return certificates.get(privateKey)
     }
     async function makeCertificate(privateKey, options) {`
  ],
  // A first handshake would load Node's root certificates, which takes 40 ms. No authority vouches for a peer.
  ['rejectUnauthorized: false,', 'rejectUnauthorized: false, ca: [],'],
  // A yamux sender starts with 256 KiB whatever the receiver's window is, and would never be told of the rest.
  [
    'this.recvWindowCapacity = this.recvWindow;\n        this.epochStart',
    'this.recvWindowCapacity = INITIAL_STREAM_WINDOW;\n        this.epochStart'
  ],
  // TLS pauses after each record of 16 KiB, and hands it up alone.
  [
    "stream.pause();\n            this.source.push(buf.subarray())\n                .then(() => {\n                stream.resume();\n            }, (err) => {\n                stream.emit('error', err);\n            });",
    `if ((this.held ??= []).push(buf) === 1) this.handingUp ??= Promise.resolve().then(async () => {
       try {
         while (this.held.length > 0) await this.source.push(new Uint8ArrayList(...this.held.splice(0)))
         stream.resume()
       } catch (error) { stream.emit('error', error) }
       this.handingUp = undefined
     })
     if (this.held.length >= 16) stream.pause()`
  ],
  // Its end must then wait for the records that are held.
  ['this.source.end()\n', 'Promise.resolve(this.handingUp).then(() => this.source.end())\n'],
  [
    "import { Duplex as DuplexStream } from 'node:stream';",
    "import { Duplex as DuplexStream } from 'node:stream'; import { Uint8ArrayList } from 'uint8arraylist';"
  ],
  // Every new stream would lock, decode and encode its peer's record, to note a protocol that identify has noted.
  ...['});', '}, {\n                signal\n            });'].map(end => [
    `await this.components.peerStore.merge(this.remotePeer, {\n                protocols: [protocol]\n            ${end}`,
    ''
  ]),
  // yamux answers every read with a window update, which doubles the packets of small messages.
  [
    'const flags = this.getSendFlags();\n        // If the stream has already been established',
    'const flags = this.getSendFlags();\n        if (flags === 0 && this.recvWindowCapacity > this.recvWindow * 0.75) return;\n        //'
  ]
]

export function patched(contents, onUsed = () => {}) {
  for (const patch of PATCHES.filter(([before]) => contents.includes(before))) {
    contents = contents.replaceAll(...patch)
    onUsed(patch)
  }
  return contents
}

export const libp2pPatches = {
  name: 'libp2p-patches',
  setup(build) {
    const unused = new Set(PATCHES)
    build.onLoad({ filter: LIBP2P_FILE }, ({ path }) => ({
      contents: patched(readFileSync(path, 'utf8'), patch => unused.delete(patch))
    }))
    build.onEnd(() => ({ errors: [...unused].map(([before]) => ({ text: `libp2p no longer has: ${before}` })) }))
  }
}
