// The least that encrypted bytes can cost: Node's TLS with a pre-shared key, and another process that echoes them.
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { connect, createServer } from 'node:tls'

const HOST = '127.0.0.1'
const SUITE = { ciphers: 'TLS_AES_128_GCM_SHA256', minVersion: 'TLSv1.3' }

/** Resolves to a function that sends a list of buffers, and gives the echo of each in a buffer of its own. */
export async function startEcho() {
  const psk = randomBytes(32)
  const [port] = await once(fork(import.meta.filename, [psk.toString('hex')]), 'message')
  const pskCallback = () => ({ psk, identity: 'bench' })
  const socket = connect({ ...SUITE, host: HOST, port, pskCallback, checkServerIdentity: () => undefined })
  await once(socket, 'secureConnect')
  return inputs => {
    Readable.from(inputs).pipe(socket, { end: false })
    return echoesOf(inputs, socket)
  }
}

function echoesOf(inputs, socket) {
  const echoes = inputs.map(input => Buffer.allocUnsafe(input.length))
  let [at, filled] = [0, 0]
  return new Promise(resolve =>
    socket.on('data', function take(piece) {
      for (let taken = 0; taken < piece.length;) {
        const copied = piece.copy(echoes[at], filled, taken)
        taken += copied
        filled += copied
        if (filled === echoes[at].length) [at, filled] = [at + 1, 0]
      }
      if (at < echoes.length) return
      socket.off('data', take)
      resolve(echoes)
    })
  )
}

if (process.argv[1] === import.meta.filename) {
  process.on('disconnect', () => process.exit(0))
  const pskCallback = () => Buffer.from(process.argv[2], 'hex')
  const server = createServer({ ...SUITE, pskCallback }, socket => socket.pipe(socket))
  server.listen(0, HOST, () => process.send(server.address().port))
}
