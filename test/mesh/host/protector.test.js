import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { preSharedKey } from '@libp2p/pnet'
import { byteStream } from 'it-byte-stream'
import { pushable } from 'it-pushable'
import '../../../src/mesh/host/polyfill.js'
import { aesCipher, keyedProtector, markedNonce } from '../../../src/mesh/host/protector.js'
import { ROOT } from '../../harness/processes.js'

const GREETING = Buffer.from('burla-node mesh\n')
const key = randomBytes(32)

/** Two ends, and all that the first has sent. */
function wire() {
  const [ways, tapped] = [[pushable(), pushable()], []]
  const end = at => ({
    source: ways[1 - at],
    async sink(pieces) {
      for await (const piece of pieces) {
        if (at === 0) tapped.push(piece.subarray())
        ways[at].push(piece.subarray())
      }
    }
  })
  return [end(0), end(1), () => Buffer.concat(tapped)]
}

async function carries(from, to, text) {
  await Promise.all([
    from.write(text),
    to.read({ bytes: text.length }).then(got => assert(text.equals(got.subarray())))
  ])
}

describe('the layer that keeps a mesh private', () => {
  it('uses AES between two of ours, with a key for each direction', async () => {
    const [near, far, sent] = wire()
    const [a, b] = (await Promise.all([near, far].map(end => keyedProtector(key).protect(end)))).map(end =>
      byteStream(end)
    )
    const text = Buffer.alloc(100_000)
    await carries(a, b, text)
    await carries(b, a, text)
    assert.equal(sent().length, 24 + GREETING.length + text.length)
    assert(!sent().includes(Buffer.alloc(8)) && !sent().includes(GREETING))
  })

  it('gives the bytes of the spec', () => {
    const vector = JSON.parse(readFileSync(join(ROOT, 'spec', 'vectors', 'cipher.json'), 'utf8'))
    const [mesh, ours, theirs] = [vector.key, ...vector.nonces].map(hex => Buffer.from(hex, 'hex'))
    assert.deepEqual(markedNonce(mesh, ours.subarray(0, 16)), ours)
    const greetings = [aesCipher(mesh, ours, theirs), aesCipher(mesh, theirs, ours)].map(cipher =>
      cipher.update(GREETING).toString('hex')
    )
    assert.deepEqual(greetings, vector.greetings)
  })

  it('speaks with libp2p’s own pnet, as earlier releases have it', async () => {
    const psk = Buffer.from(`/key/swarm/psk/1.0.0/\n/base16/\n${key.toString('hex')}`)
    const pnet = preSharedKey({ psk })({ logger: { forComponent: () => Object.assign(() => {}, { error() {} }) } })
    const [near, far] = wire()
    const protecting = keyedProtector(key).protect(near)
    const old = byteStream(await pnet.protect(far))
    await old.write(GREETING)
    assert(GREETING.equals((await old.read({ bytes: GREETING.length })).subarray()))
    const ours = byteStream(await protecting)
    await carries(ours, old, randomBytes(100_000))
    await carries(old, ours, randomBytes(100_000))
  })

  it('refuses another key, and a peer that only echoes', async () => {
    const [near, far] = wire()
    const outcomes = await Promise.allSettled([
      keyedProtector(key).protect(near),
      keyedProtector(randomBytes(32)).protect(far)
    ])
    assert.deepEqual(
      outcomes.map(({ reason }) => reason?.name),
      ['WrongKeyError', 'WrongKeyError']
    )
    const [ours, mirror] = wire()
    void mirror.sink(mirror.source)
    await assert.rejects(keyedProtector(key).protect(ours), { name: 'WrongKeyError' })
  })
})
