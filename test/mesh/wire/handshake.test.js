import '../../../src/mesh/host/polyfill.js'
import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { createHmac, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import tls from 'node:tls'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { keyFromSeed } from '../../../src/mesh/host/identity.js'
import { Door } from '../../../src/mesh/wire/door.js'
import { deriveKey, Handshake, PROOF_BYTES } from '../../../src/mesh/wire/handshake.js'
import { explainOtherSpeech } from '../../../src/mesh/wire/old-release.js'
import { readBytes } from '../../../src/mesh/wire/read-bytes.js'
import { requires, ROOT, until } from '../../harness/processes.js'

const vectors = name => JSON.parse(readFileSync(join(ROOT, 'spec', 'vectors', name), 'utf8'))
const hex = text => Buffer.from(text, 'hex')

const KEY = hex(vectors('cipher.json').key)
const OLD_NONCE = hex(vectors('cipher.json').nonces[0])
const NEVER = new AbortController().signal
const SUITE = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' }
const NOT_FOR_THIS_CONNECTION = /not made for this connection/

const exporterOf = socket => socket.exportKeyingMaterial(32, 'EXPORTER-burla-node-identity', Buffer.alloc(0))
const closed = socket => until(() => socket.resume().closed)

function peer(key = KEY) {
  const identity = keyFromSeed()
  return { identity, id: peerIdFromPrivateKey(identity).toString(), handshake: new Handshake(key, identity) }
}

describe('the handshake', () => {
  const alice = peer()
  const bob = peer()
  let servers, sockets
  beforeEach(() => {
    servers = []
    sockets = []
  })
  afterEach(() => {
    for (const socket of sockets) socket.destroy()
    for (const server of servers) server.close()
  })

  function tracked(socket) {
    sockets.push(socket)
    return socket.on('error', () => {})
  }

  async function listen(server) {
    servers.push(server.on('connection', tracked))
    await once(server.listen(0, '127.0.0.1'), 'listening')
    return { host: '127.0.0.1', port: server.address().port }
  }

  async function connectTo(place) {
    const socket = tracked(connect(place))
    await once(socket, 'connect')
    return socket
  }

  const dial = async ({ handshake }, place) => handshake.asDialer(await connectTo(place), NEVER)

  /** Bob's door, with the ids of those that it has let in, and the hosts of old releases. */
  async function openDoor(limits) {
    const admitted = []
    const old = []
    const hooks = { onMember: ({ peerId }) => admitted.push(peerId.toString()), onOldRelease: host => old.push(host) }
    const door = new Door(KEY, bob.handshake, hooks, limits)
    let arrivals = 0
    const place = await listen(
      createServer(socket => {
        arrivals++
        void door.admit(socket)
      })
    )
    return { place, admitted, old, arrivals: () => arrivals }
  }

  /** A member, who has the key, does TLS by hand and can then send any proof. */
  async function dialByHand(place) {
    const pskCallback = () => ({ psk: deriveKey(KEY, 'tls'), identity: 'burla-node' })
    const socket = tracked(tls.connect({ ...place, ...SUITE, pskCallback, checkServerIdentity() {} }))
    await once(socket, 'secureConnect')
    return socket
  }

  const listenByHand = onSocket =>
    listen(tls.createServer({ ...SUITE, pskCallback: () => deriveKey(KEY, 'tls') }, one => onSocket(tracked(one))))

  it('tells each side who the other is, under keys that are ephemeral', async () => {
    const { place, admitted } = await openDoor()
    const { socket, peerId } = await dial(alice, place)
    assert.deepEqual([peerId.toString(), await until(() => admitted[0])], [bob.id, alice.id])
    assert.deepEqual([socket.getProtocol(), socket.getEphemeralKeyInfo().name], ['TLSv1.3', 'X25519'])
  })

  it('gives the proofs of the spec', async () => {
    const { key, psk, seed, exporter, proofs } = vectors('handshake.json')
    const handshake = new Handshake(hex(key), keyFromSeed(hex(seed)))
    assert.deepEqual(deriveKey(hex(key), 'tls'), hex(psk))
    for (const role of ['dialer', 'listener'])
      assert.deepEqual(await handshake.prove(role, hex(exporter)), hex(proofs[role]))
  })

  it('turns away another key, and tells it so', async () => {
    const { place, admitted, old } = await openDoor()
    await assert.rejects(dial(peer(randomBytes(32)), place), { name: 'WrongKeyError' })
    assert.deepEqual([admitted, old], [[], []])
  })

  it('turns away TLS without a key', async () => {
    const { place, admitted } = await openDoor()
    const socket = tracked(tls.connect({ ...place, rejectUnauthorized: false }))
    await assert.rejects(once(socket, 'secureConnect'), /alert/)
    assert.deepEqual(admitted, [])
  })

  it('takes a proof on its own connection, and not when it is replayed on another', async () => {
    const { place, admitted } = await openDoor()
    const first = await dialByHand(place)
    const proof = await alice.handshake.prove('dialer', exporterOf(first))
    first.write(proof)
    await until(() => admitted.length === 1)
    const second = await dialByHand(place)
    second.write(proof)
    await closed(second)
    assert.deepEqual(admitted, [alice.id])
  })

  it('lets no member in the middle relay the proofs of two others', async () => {
    const { place, admitted } = await openDoor()
    const toBob = await dialByHand(place)
    const middle = await listenByHand(fromAlice => fromAlice.pipe(toBob).pipe(fromAlice))
    await assert.rejects(dial(alice, middle), NOT_FOR_THIS_CONNECTION)
    await closed(toBob)
    assert.deepEqual(admitted, [])
  })

  it('does not take its own proof, sent back', async () => {
    const mirror = await listenByHand(socket => socket.pipe(socket))
    await assert.rejects(dial(alice, mirror), NOT_FOR_THIS_CONNECTION)
  })

  it('lets no member name another’s identity, though it can make the HMAC', async () => {
    const forger = await listenByHand(async socket => {
      const claimed = bob.identity.publicKey.raw
      const statement = Buffer.concat([Buffer.from('burla-node listener\n'), exporterOf(socket), claimed])
      const hmac = createHmac('sha256', deriveKey(KEY, 'proof')).update(statement).digest()
      socket.write(Buffer.concat([claimed, await keyFromSeed().sign(statement), hmac]))
    })
    await assert.rejects(dial(alice, forger), /not signed by the identity/)
  })

  it('takes no proof that is well signed, but made without the mesh key', async () => {
    const exporter = randomBytes(32)
    const proof = await peer(randomBytes(32)).handshake.prove('listener', exporter)
    await assert.rejects(alice.handshake.check(proof, 'listener', exporter), NOT_FOR_THIS_CONNECTION)
  })

  it('sends nothing to a server that shows a certificate', async function () {
    requires(this, spawnSync('openssl', ['version']).status === 0, 'openssl')
    const request = 'req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout - -out -'
    const pem = execFileSync('openssl', request.split(' '), { stdio: 'pipe' })
    const received = []
    const server = tls.createServer({ ...SUITE, key: pem, cert: pem }, socket =>
      tracked(socket).on('data', chunk => received.push(chunk))
    )
    await assert.rejects(dial(alice, await listen(server)), /shows a certificate/)
    await until(() => sockets.every(socket => socket.closed))
    assert.deepEqual(received, [])
  })

  it('fails at once when a listener hangs up, before TLS or before its proof', async () => {
    const early = await listen(createServer(socket => socket.resume().end()))
    await assert.rejects(dial(alice, early), /disconnected|hung up/)
    const late = await listenByHand(socket => socket.resume().end(Buffer.alloc(PROOF_BYTES - 1)))
    await assert.rejects(dial(alice, late), /hung up/)
  })

  it('ends one that takes too long, at each of its steps', async () => {
    const { place, admitted } = await openDoor({ maxPending: 8, handshakeMs: 1000 })
    const withoutProof = await dialByHand(place)
    const silent = await connectTo(place)
    const halfway = await connectTo(place)
    halfway.write(Buffer.concat([hex('1603010200010001fc0303'), Buffer.alloc(32)]))
    await Promise.all([withoutProof, silent, halfway].map(closed))
    assert.deepEqual(admitted, [])
  })

  it('bounds those under way, and a crowd of strangers keeps no member out', async function () {
    requires(this, process.platform === 'linux', 'a second loopback address')
    const { place, admitted, arrivals } = await openDoor({ maxPending: 4, handshakeMs: 60_000 })
    const slowMember = await dialByHand(place)
    const strangers = []
    while (strangers.length < 20) strangers.push((await connectTo({ ...place, localAddress: '127.0.0.2' })).resume())
    await until(() => arrivals() === 21 && strangers.filter(socket => !socket.closed).length === 3)
    await readBytes(slowMember, PROOF_BYTES, NEVER)
    slowMember.write(await alice.handshake.prove('dialer', exporterOf(slowMember)))
    await dial(peer(), place)
    await until(() => admitted.length === 2)
    assert(admitted.includes(alice.id))
  })

  it('knows a dialer of protocol 2 by its nonce, and sends it nothing', async () => {
    const { place, admitted, old } = await openDoor()
    const socket = await connectTo(place)
    socket.write(OLD_NONCE)
    await closed(socket)
    assert.deepEqual([old, admitted, socket.bytesRead], [['127.0.0.1'], [], 0])
  })

  it('tells a listener of protocol 2 from one of another mesh, and from another program', async () => {
    const nameFor = async opening => {
      const place = await listen(createServer(socket => socket.end(opening)))
      return (await explainOtherSpeech(KEY, place, NEVER))?.name
    }
    const names = await Promise.all(
      [OLD_NONCE, randomBytes(24), '220 mail.example.org ESMTP ready\r\n', ''].map(nameFor)
    )
    assert.deepEqual(names, ['OldReleaseError', 'WrongKeyError', undefined, undefined])
  })
})
