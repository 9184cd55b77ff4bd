import assert from 'node:assert/strict'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { noticeOf, SEPARATOR } from '../../scripts/notices.js'
import { ROOT, writeFiles } from '../harness/processes.js'

const GRANT =
  /Permission is hereby granted|Permission to use, copy|Redistribution and use in source|Grant of Copyright License/

function noticeOfPackage(files) {
  const dir = mkdtempSync(join(tmpdir(), 'burla-notice-'))
  try {
    writeFiles(dir, files)
    return noticeOf(dir)
  } finally {
    rmSync(dir, { recursive: true })
  }
}

describe('the third-party notices', () => {
  it('give every bundled package the text of a licence', () => {
    const notices = readFileSync(join(ROOT, 'dist', 'THIRD-PARTY-NOTICES.txt'), 'utf8').split(SEPARATOR)
    assert(notices.length > 100)
    assert.deepEqual(
      notices.filter(notice => !GRANT.test(notice)),
      []
    )
  })

  it('name the author in the standard text, where a package only points to it', () => {
    const manifest = { name: 'tiny', version: '1.0.0', license: '(ISC OR MIT)', author: { name: 'Tiny Lab' } }
    const notice = noticeOfPackage({ 'package.json': manifest, LICENSE: 'See the web.' })
    assert.deepEqual(notice.match(/^Copyright.*/gm), ['Copyright (c) Tiny Lab', 'Copyright (c) Tiny Lab'])
  })

  it('refuse a package whose licence is unknown', () => {
    assert.throws(() => noticeOfPackage({ 'package.json': { name: 'tiny', license: 'Ours' } }), /tiny has no licence/)
  })
})
