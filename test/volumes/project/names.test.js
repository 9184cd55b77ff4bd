import assert from 'node:assert/strict'
import fc from 'fast-check'
import '../../../src/mesh/host/polyfill.js'
import { readStandIn, standInTarget } from '../../../src/protocol/stand-ins.js'
import { parentOf } from '../../../src/protocol/volume-names.js'
import { pathInProject } from '../../../src/volumes/project/names.js'
import { Snapshot } from '../../../src/volumes/project/snapshot.js'
import { Turns } from '../../../src/volumes/project/turns.js'

const SEEDED = { seed: 17, numRuns: 200 }

function snapshotOf(sizes) {
  const files = Object.entries(sizes).map(([path, bytes]) => [path, { path, file: { bytes } }])
  const folders = new Set()
  for (const [path] of files) for (let up = parentOf(path); up; up = parentOf(up)) folders.add(up)
  return new Snapshot('/home/ada/study', new Map(files), folders)
}

describe('the names of a script’s files', () => {
  const subjects = Array.from({ length: 9 }, (_, at) => [`subjects/s${at}/image.png`, 1])
  const { names } = snapshotOf({
    'scans/17.nii.gz': 50,
    'scans/b c.tif': 50,
    'a[1].txt': 1,
    ...Object.fromEntries(subjects)
  })
  const named = text => names.namedBy([text], 10).files.map(one => one.path)

  it('are found in paths, ends of paths, stems, options, scripts and patterns', () => {
    for (const text of [
      '17',
      '17.nii.gz',
      './scans/../scans/17.nii.gz',
      '--in=scans/17.nii.gz',
      'wc <scans/17.nii.gz|sort'
    ])
      assert.deepEqual(named(text), ['scans/17.nii.gz'], text)
    for (const text of ['b c', 'file:///home/ada/study/scans/b%20c.tif', 'cat "/home/ada/study/scans/b c.tif"'])
      assert.deepEqual(named(text), ['scans/b c.tif'], text)
    for (const text of ['s3', 'subjects/s3/', 's3/image.png', 'ls subjects/*3/*.png'])
      assert.deepEqual(named(text), ['subjects/s3/image.png'], text)
    assert.deepEqual(named('a[1].txt'), ['a[1].txt'])
  })

  it('are not guessed where a name fits many, leads outside, or is a large folder’s', () => {
    for (const text of ['image.png', '../study2/17.nii.gz', '/etc/17', 'scans', '', 'sleep 17'])
      assert.deepEqual(named(text), [], text)
    assert.deepEqual(names.namedBy(['scans', '/home/ada/study'], 10).tooLarge, ['scans', '.'])
  })

  it('never lead out of the folder', () => {
    const part = fc.constantFrom('..', '.', '', 'a', 'home', 'ada', 'study', 'study2')
    fc.assert(
      fc.property(fc.array(part, { maxLength: 8 }), parts => {
        const path = pathInProject('/home/ada/study', parts.join('/'))
        return path === undefined || path === '' || path.split('/').every(name => !['', '.', '..'].includes(name))
      }),
      SEEDED
    )
  })
})

describe('a snapshot', () => {
  const name = fc
    .string({ unit: 'grapheme', minLength: 1, maxLength: 8 })
    .filter(text => !/[/\\\0]|^[.\uFEFF]/.test(text))
  const looks = fc.record({ bytes: fc.nat(), modifiedMs: fc.maxSafeNat(), executable: fc.boolean() })

  it('comes back from its encoding as it was', () => {
    const entry = fc.tuple(name, looks, fc.constantFrom('', 'a'.repeat(64)), fc.boolean())
    fc.assert(
      fc.property(fc.array(entry), fc.array(name), (entries, folders) => {
        const files = entries.map(([path, { executable, ...rest }, hash, isEager]) => [
          path,
          { path, file: { hash, ...rest, executable: executable || undefined, keepers: [] }, isEager }
        ])
        const before = new Snapshot('/', new Map(files), new Set(folders))
        const after = Snapshot.decode('/', before.encode())
        assert.deepEqual([after.files, after.folders], [before.files, before.folders])
      }),
      SEEDED
    )
  })

  it('has stand-ins that tell how their files look, and that no other link passes for', () => {
    fc.assert(
      fc.property(name, looks, (own, given) => {
        assert.deepEqual(readStandIn(own, standInTarget(own, given)), { ...given })
        assert.equal(readStandIn(own, standInTarget(`x${own}`, given)), undefined)
      }),
      SEEDED
    )
  })
})

describe('the turns of nodes at a script', () => {
  const { signal } = new AbortController()

  it('send a second node to the first, or to the script if the first has failed', async () => {
    const present = new Set(['a', 'b', 'c'])
    const turns = new Turns(node => present.has(node))
    const first = await turns.begin('a', ['x', 'y'], signal)
    let hasBegun = false
    const second = turns.begin('b', ['x', 'y'], signal).then(() => (hasBegun = true))
    await turns.begin('c', ['z'], signal)
    assert.equal(hasBegun, false)
    turns.end(first, ['x'])
    await second
    assert.deepEqual([turns.sourcesFor('b', 'x'), turns.sourcesFor('b', 'y')], [['a'], []])
    present.delete('a')
    assert.deepEqual(turns.sourcesFor('b', 'x'), [])
  })
})
