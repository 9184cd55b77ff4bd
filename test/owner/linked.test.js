import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Cache } from '../../src/machine/home/cache.js'
import { librariesNamedBy } from '../../src/machine/platform/elf.js'
import { linkedLibrariesOf } from '../../src/owner/python/linked.js'
import { requires } from '../harness/processes.js'

describe('the libraries of a compiled file', () => {
  let dir

  function compile(name, ...linkedTo) {
    const path = join(dir, `lib${name}.so`)
    const linking = [`-L${dir}`, `-Wl,-rpath,${dir},--no-as-needed`, ...linkedTo.map(one => `-l${one}`)]
    execFileSync('cc', ['-shared', '-nostdlib', '-o', path, '-xc', '-', ...linking], { input: `int ${name};` })
    return path
  }

  beforeEach(function () {
    dir = mkdtempSync(join(tmpdir(), 'linked-'))
    requires(this, process.platform === 'linux' && spawnSync('cc', ['--version']).status === 0, 'Linux and cc')
  })
  afterEach(() => rmSync(dir, { recursive: true }))

  it('are read from it, and from no file that is cut short or of another kind', () => {
    compile('a')
    compile('b')
    const module = compile('module', 'a', 'b')
    assert.deepEqual(librariesNamedBy(module), ['liba.so', 'libb.so'])
    for (const content of ['', '#!/bin/sh\n', readFileSync(module).subarray(0, 40)]) {
      writeFileSync(join(dir, 'other'), content)
      assert.deepEqual(librariesNamedBy(join(dir, 'other')), [])
    }
  })

  it('are looked up again once a library is built against another', async () => {
    const cache = new Cache(dir, { maxGb: 1, shared: false })
    mkdirSync(cache.dir)
    const [a, b] = [compile('a'), compile('b')]
    const module = compile('module', 'a')
    assert.deepEqual(await linkedLibrariesOf([module], cache), [a])
    assert.deepEqual(await linkedLibrariesOf([module], cache), [a])
    compile('a', 'b')
    assert.deepEqual(await linkedLibrariesOf([module], cache), [a, b])
  })
})
