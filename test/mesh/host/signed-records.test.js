import assert from 'node:assert/strict'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { Libp2pRecord } from '@libp2p/record'
import { Key } from 'interface-datastore'
import { keyFromSeed } from '../../../src/mesh/host/identity.js'
import { RecordStore } from '../../../src/mesh/host/record-store.js'
import { readRecord, recordKey, selectRecord, signRecord, verifyRecord } from '../../../src/mesh/host/signed-records.js'

const [holder, other] = [keyFromSeed(), keyFromSeed()]
const node = peerIdFromPrivateKey(holder).toString()
const jobId = 'job00001'
const key = recordKey(jobId, node)
const signed = (fields, signer = holder) =>
  signRecord({ jobId, node, epoch: 1, renewal: 1, cutOff: false, shards: [], ...fields }, signer)
const wrapped = (value, under = key) => new Libp2pRecord(under, value, new Date()).serialize()

describe('lease records', () => {
  it('are valid only when signed by their holder, under their own key', async () => {
    await verifyRecord(key, await signed())
    await assert.rejects(verifyRecord(key, await signed({}, other)), /not signed by its holder/)
    await assert.rejects(verifyRecord(recordKey('job00002', node), await signed()), /not signed by its holder/)
  })

  it('are chosen by epoch, then renewal', async () => {
    assert.equal(
      selectRecord(
        key,
        await Promise.all([{ renewal: 9 }, { epoch: 2, renewal: 2 }, { epoch: 2 }].map(fields => signed(fields)))
      ),
      1
    )
  })

  it('never go backwards in the store, and go with their job', async () => {
    const store = new RecordStore()
    const place = new Key('/dht/record/a')
    for (const renewal of [9, 3]) store.put(place, wrapped(await signed({ renewal })))
    assert.equal(readRecord(Libp2pRecord.deserialize(store.get(place)).value).renewal, 9)
    store.dropJob(jobId)
    store.put(place, wrapped(await signed({ renewal: 10 })))
    assert.deepEqual([store.has(place), store.recordCount], [false, 0])
  })

  it('are all that the store takes, up to a bound', async () => {
    const store = new RecordStore()
    const value = await signed()
    store.put(new Key('/dht/record/junk'), wrapped(Buffer.from('junk'), Buffer.from('no namespace')))
    store.put(new Key('/dht/record/unchecked'), wrapped(value, Buffer.from('no namespace')))
    assert.equal(store.recordCount, 0)
    for (let at = 0; at < 5000; at++) store.put(new Key(`/dht/record/${at}`), wrapped(value))
    assert.deepEqual(
      [store.recordCount, store.has(new Key('/dht/record/0')), store.has(new Key('/dht/record/4999'))],
      [4096, false, true]
    )
  })
})
