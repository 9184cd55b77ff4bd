import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Interpreters } from '../../../src/node/resources/interpreters.js'

describe('the Pythons that a node offers', () => {
  const saved = { PATH: process.env.PATH, HOME: process.env.HOME, PYENV_ROOT: process.env.PYENV_ROOT }
  let dir
  /** A script stands in for each. */
  const install = (name, script) => {
    rmSync(join(dir, name), { force: true })
    writeFileSync(join(dir, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 })
  }

  beforeEach(() => {
    dir = mkdtempSync(join(tmpdir(), 'burla-pythons-'))
    for (const name of Object.keys(saved)) process.env[name] = dir
  })
  afterEach(() => {
    for (const [name, value] of Object.entries(saved))
      if (value === undefined) delete process.env[name]
      else process.env[name] = value
    rmSync(dir, { recursive: true })
  })

  it('are those that run, and it says why another does not', async () => {
    install('python3.11', 'echo cpython 3.11')
    install('python3.12', 'echo "error while loading shared libraries: libpython3.12.so" >&2; exit 127')
    install('python3.13', 'echo pypy 3.13')
    const pythons = new Interpreters(true)
    await pythons.refresh()
    assert.deepEqual(pythons.versions, ['3.11'])
    assert.match(pythons.broken.find(({ command }) => command.endsWith('3.12')).why, /^error while loading shared/)
  })

  it('follow an upgrade that breaks one, and its repair', async () => {
    const pythons = new Interpreters(true)
    for (const [script, versions] of [
      ['echo cpython 3.11', ['3.11']],
      ['exit 1', []],
      ['echo cpython 3.11', ['3.11']]
    ]) {
      install('python3.11', script)
      await pythons.refresh()
      assert.deepEqual(pythons.versions, versions)
    }
  })
})
