import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import { canHaveSpawner } from '../../src/machine/platform/spawner.js'
import { Programs } from '../../src/worker/programs.js'

const ENV = {
  PATH: process.env.PATH,
  'no.shell name': 'a=b\n$HOME é',
  EMPTY: '',
  IFS: 'x',
  LC_ALL: 'none_SUCH',
  PYTHONHOME: '/none/such'
}

describe('the programs of commands', () => {
  let dir, programs
  let count = 0

  before(function () {
    if (!canHaveSpawner()) this.skip()
    dir = realpathSync(mkdtempSync(join(tmpdir(), 'burla-programs-')))
  })
  beforeEach(() => (programs = new Programs(ENV)))
  afterEach(() => programs.close())
  after(() => dir && rmSync(dir, { recursive: true }))

  async function run(argv, cwd = dir) {
    const paths = [join(dir, `${count++}`), join(dir, `${count++}`)]
    const outputs = paths.map(path => ({ path, fd: openSync(path, 'a') }))
    try {
      const exit = await programs.run({ argv, cwd, outputs }, () => {})
      const [stdout, stderr] = paths.map(path => readFileSync(path, 'utf8'))
      return { ...exit, stdout, stderr }
    } finally {
      for (const { fd } of outputs) closeSync(fd)
    }
  }
  const isChildOfOurs = ({ stdout }) => Number(stdout) === process.pid
  const printParent = () => run(['sh', '-c', 'echo $PPID'])

  it('start as Node would start them, without a fork of this process', async () => {
    assert(!isChildOfOurs(await printParent()))
    for (const argv of [
      ['env', '-0'],
      ['pwd'],
      ['cat', '/proc/self/cmdline'],
      ['ls', '/proc/self/fd'],
      ['readlink', '/proc/self/fd/0'],
      ['grep', '-E', '^(Umask|SigBlk|NSpgid|NSsid)', '/proc/self/status'],
      ['sh', '-c', 'echo wrong >&2; exit 130'],
      ...['INT', 'PIPE', 'XFSZ', 'USR1'].map(name => ['sh', '-c', `kill -${name} $$`])
    ]) {
      const options = { cwd: dir, env: ENV, stdio: ['ignore', 'pipe', 'pipe'], encoding: 'utf8' }
      const { status: exitCode, signal, stdout, stderr } = spawnSync(argv[0], argv.slice(1), options)
      assert.deepEqual(await run(argv), { exitCode, signal, stdout, stderr })
    }
  })

  it('get any text as an argument, unchanged', async () => {
    const hard = fc.constantFrom('', '0', '\n', '$(id)', '`id`', '*', '; ls', `'"\\`, 'x'.repeat(100_000))
    const text = fc.oneof(hard, fc.string({ unit: 'binary' })).filter(word => !word.includes('\0'))
    const arrives = async words =>
      (await run(['printf', '%s\\0', ...words])).stdout === words.map(word => `${word}\0`).join('')
    await fc.assert(fc.asyncProperty(fc.array(text, { minLength: 1 }), arrives), { seed: 20, numRuns: 40 })
  })

  it('fail with Node’s error if they cannot start, and the next one runs', async () => {
    await assert.rejects(run(['echo hello; true']), { code: 'ENOENT' })
    await assert.rejects(run([dir]), { code: 'EACCES' })
    await assert.rejects(run(['true'], join(dir, 'none')), { code: 'ENOENT' })
    await assert.rejects(run(['true', 'x'.repeat(3e6)]), { code: 'E2BIG' })
    await assert.rejects(run(['echo', 'a\0b']), { code: 'ERR_INVALID_ARG_VALUE' })
    await assert.rejects(run(['']), { code: 'ERR_INVALID_ARG_VALUE' })
    assert(!isChildOfOurs(await printParent()))
  })

  it('are found by their own PATH, and may be scripts with no first line', async () => {
    writeFileSync(join(dir, 'parent'), '#!/bin/sh\necho $PPID', { mode: 0o755 })
    writeFileSync(join(dir, 'bare'), 'echo "$1"', { mode: 0o755 })
    programs = new Programs({ PATH: dir })
    assert(!isChildOfOurs(await run(['parent'])))
    assert.equal((await run(['bare', '$0'])).stdout, '$0\n')
    await assert.rejects(run(['true']), { code: 'ENOENT' })
  })

  it('run in a folder that has been made anew', async () => {
    const folder = join(dir, 'again')
    for (let times = 2; times > 0; times--) {
      mkdirSync(folder)
      assert.equal((await run(['touch', 'file'], folder)).exitCode, 0)
      rmSync(folder, { recursive: true })
    }
  })

  it('are started by Node itself where there is no spawner for them', async () => {
    const outcomes = await Promise.all(Array.from({ length: 12 }, printParent))
    assert.equal(outcomes.filter(isChildOfOurs).length, 4)
  })
})
