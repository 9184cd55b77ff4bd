// The vectors stand for what earlier releases sent and stored. They are added to, and never changed.
import assert from 'node:assert/strict'
import { readFileSync, readdirSync, statSync, utimesSync } from 'node:fs'
import { join, relative } from 'node:path'
import { Catalogue } from '../src/volumes/store/catalogue.js'
import { machineDir } from '../src/node/settings.js'
import { decodeCbor, encodeCbor } from '../src/protocol/cbor.js'
import { MAX_HEADER_DEPTH } from '../src/protocol/limits.js'
import { encodeFrames, FrameReader } from '../src/protocol/frames.js'
import { keyFromSeed } from '../src/mesh/host/identity.js'
import { readRecord, signRecord, verifyRecord } from '../src/mesh/host/signed-records.js'
import { validate } from '../src/protocol/messages/fields.js'
import { NodeMessage, OwnerMessage } from '../src/protocol/messages/lease.js'
import { Advert } from '../src/protocol/messages/membership.js'
import { decodeToken, encodeToken, meshIdOf } from '../src/protocol/token.js'
import { decodeValue, encodeValue, fromCell, unpackCells } from '../src/protocol/values/cells.js'
import { cli, TestMesh, withMesh } from './harness/mesh.js'
import { ROOT, writeFiles } from './harness/processes.js'

const vectors = name => JSON.parse(readFileSync(join(ROOT, 'spec', 'vectors', name), 'utf8'))
const bytes = hex => Buffer.from(hex, 'hex')
const hex = value => Buffer.from(value).toString('hex')

describe('the vectors of the spec', () => {
  const wire = vectors('wire.json')
  const stored = vectors('stored-1.json')

  it('a token', () => {
    const { key, addresses, meshId, token } = wire.token
    assert.deepEqual(decodeToken(token), { key: bytes(key), addresses })
    assert.deepEqual([encodeToken({ key: bytes(key), addresses }), meshIdOf(bytes(key))], [token, meshId])
  })

  it('frames', () => {
    for (const frame of wire.frames) {
      let received
      new FrameReader(
        100,
        message => (received = validate({ node: NodeMessage, owner: OwnerMessage }[frame.from], message))
      ).push(bytes(frame.bytes))
      const { payload, ...fields } = received
      assert.deepEqual(
        [fields, payload && unpackCells(payload, fields.count).map(cell => fromCell(cell))],
        [frame.message, frame.values]
      )
      assert.equal(hex(Buffer.concat(encodeFrames({ ...frame.message, payload }).flat())), frame.bytes)
    }
  })

  it('adverts, with shards and without', () => {
    for (const { advert, bytes: sent } of wire.adverts) {
      assert.deepEqual(validate(Advert, decodeCbor(bytes(sent), MAX_HEADER_DEPTH)), advert)
      assert.equal(hex(encodeCbor(advert)), sent)
    }
  })

  it('values', () => {
    for (const vector of wire.values) {
      const value = (0, eval)(vector.javascript)
      assert.deepEqual(decodeValue(bytes(vector.bytes)), value)
      assert.equal(hex(encodeValue(value, 'data')), vector.bytes)
    }
  })

  it('a lease record', async () => {
    const { seed, record, key, value } = wire.leaseRecord
    await verifyRecord(Buffer.from(key), bytes(value))
    assert.deepEqual(
      [readRecord(bytes(value)), hex(await signRecord(record, keyFromSeed(bytes(seed))))],
      [record, value]
    )
  })

  it('a home in format 1', async () => {
    const mesh = new TestMesh()
    const home = join(mesh.dir, 'old')
    const files = Object.entries(stored.home).map(([path, content]) => [
      path.replace('machines/HOST', relative(home, machineDir(home))),
      content
    ])
    writeFiles(home, Object.fromEntries(files))
    mesh.token = wire.token.token
    try {
      await mesh.launch('old', [])
      const [node] = (await cli(home, ['status', '--json']).json()).nodes
      assert.deepEqual(
        [node.peerId, node.name, node.cpus, node.ramGb, node.state],
        [stored.peerId, 'lab-1', 1.5, 2, 'paused']
      )
      assert.equal(hex(decodeToken(await cli(home, ['invite']).output()).key), wire.token.key)
    } finally {
      await mesh.stop()
    }
  })

  it('queues in format 1: an ended job, a pending one and a deployment', async () => {
    const { files, ended, pending, deployment } = vectors('queues-1.json')
    const mesh = new TestMesh()
    mesh.token = wire.token.token
    const stored = Object.entries(files).map(([path, content]) => [path, bytes(content)])
    writeFiles(machineDir(join(mesh.dir, 'old')), Object.fromEntries(stored))
    try {
      await mesh.add({ name: 'old' })
      const script = mesh.script(
        `const ended = Job.fromId('${ended.id}')
        const outcomes = (await ended.get({ returnExceptions: true })).map(outcome => outcome.message ?? outcome)
        const logs = (await ended.logs()).map(line => line.text)
        console.log(JSON.stringify([outcomes, logs, await Job.fromId('${pending.id}').get(), await RemoteFunction.fromName('${deployment.name}').remote(5)]))`,
        { env: { BURLA_PEERS: mesh.daemons[0].addresses[0] } }
      )
      assert.deepEqual(await script.json(), [ended.outcomes, ended.logs, pending.result, deployment.resultFor5])
    } finally {
      await mesh.stop()
    }
  })

  it('a volume in format 1', async () => {
    const { files, volume, digest, sizes, text } = vectors('volumes-1.json')
    const mesh = new TestMesh()
    mesh.token = wire.token.token
    const dir = machineDir(join(mesh.dir, 'old'))
    const stored = Object.entries(files).map(([path, content]) => [
      path,
      content.zeros ? Buffer.alloc(content.zeros) : bytes(content)
    ])
    writeFiles(dir, Object.fromEntries(stored))
    try {
      const catalogue = new Catalogue(volume, join(dir, stored.find(([path]) => path.endsWith('.jsonl'))[0]), false)
      catalogue.readDisk()
      assert.deepEqual(catalogue.summary().digest, bytes(digest))
      await mesh.add({ name: 'old' })
      const out = join(mesh.dir, 'out')
      await mesh.cli('volume', 'get', '/', out, '--volume', volume).output()
      const got = readdirSync(out, { recursive: true }).filter(path => statSync(join(out, path)).isFile())
      assert.deepEqual(Object.fromEntries(got.map(path => [path, statSync(join(out, path)).size])), sizes)
      assert.equal(readFileSync(join(out, text[0]), 'utf8'), text[1])

      await mesh.cli('volume', 'rm', text[0], '--volume', volume).output()
      await mesh.daemons[0].stop()
      await mesh.add({ name: 'old' })
      await mesh.cli('volume', 'restore', '/', '--volume', volume).output()
      const listed = await mesh.cli('volume', 'ls', '--json', '--volume', volume).json()
      assert.deepEqual(Object.fromEntries(listed.map(file => [file.name, file.bytes])), sizes)
    } finally {
      await mesh.stop()
    }
  })

  it('a client’s folder in format 1, whose copies are no writes unless their content has changed', () =>
    withMesh([{}], async mesh => {
      const { notes, files } = vectors('checkout-1.json')
      const dir = join(mesh.dir, 'client', 'volumes')
      writeFiles(dir, { '.burla/seen-1/shared.jsonl': notes, 'shared/stale': files.stale.text, 'shared/f': 'new' })
      for (const [name, { mtimeMs }] of Object.entries(files)) utimesSync(join(dir, 'shared', name), 0, mtimeMs / 1000)
      const script = mesh.script(
        `await shared.commit(); console.log((await shared.list()).map(file => file.name).join())`
      )
      assert.equal(await script.output(), 'f\n')
    }))

  it('a checkpoint in format 1, whose results are random, so that they cannot be made again', () =>
    withMesh([{}], async mesh => {
      const { script, env, file, results } = stored.checkpoint
      const cwd = mesh.project({ 'main.cjs': script, results: bytes(file) })
      assert.deepEqual(await mesh.run([process.execPath, 'main.cjs'], { cwd, env }).json(), results)
    }))
})
