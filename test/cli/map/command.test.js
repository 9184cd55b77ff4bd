import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mock } from 'node:test'
import { Command } from 'commander'
import { CLI } from '../../../scripts/local-mesh.js'
import { addMap } from '../../../src/cli/map/command.js'

/** Parses in this process, and runs nothing. */
function parse(line) {
  const parsed = { stderr: '' }
  const print = text => (parsed.stderr += text)
  const program = new Command().exitOverride().configureOutput({ writeErr: print })
  addMap(program)
  program.commands[0].action((words, flags) => void Object.assign(parsed, { words, flags }))
  const spy = mock.method(console, 'error', print)
  try {
    program.parse(['map', ...line.split(' ')], { from: 'user' })
  } catch (error) {
    parsed.exitCode = error.exitCode
  } finally {
    spy.mock.restore()
  }
  return parsed
}

function dryRun(line, input) {
  const env = { ...process.env, BURLA_MDNS: 'off', BURLA_API_KEY: 'no mesh has this key' }
  const args = [CLI, 'map', '--dry-run', ...line.split(' ')]
  const { status, stdout, stderr } = spawnSync(process.execPath, args, { input, env, encoding: 'utf8' })
  return [status, stdout, stderr]
}

describe('the flags of `map`', () => {
  it('show the commands with no mesh', () => {
    assert.deepEqual(dryRun('-- echo {1}', '1\n2\n3\n'), [0, 'echo 1\necho 2\necho 3\n', ''])
    assert.deepEqual(dryRun('-k -0 rm {1}', 'a,b \0c\0'), [0, "rm 'a,b '\nrm c\n", ''])
  })

  it('include those of GNU parallel that ask for what it does anyway', () => {
    for (const line of [
      '-k -0 -j 4 -- x',
      '--will-cite -0 --group -qkj4 x',
      '-0k -j4 x',
      '--keep-order --null -j4 x'
    ]) {
      const { words, flags } = parse(line)
      assert.deepEqual([words, flags.null, flags.jobs], [['x'], true, 4], line)
    }
  })

  it('name our way for the others', () => {
    for (const [line, way] of [
      ['-a list', '--input'],
      ['-k --colsep ,', '--delimiter'],
      ['--header :', '--header-line'],
      ['--halt=now,fail=1', '--fail-fast'],
      ['--trc {}.out', '--files'],
      ['-P4', '-j COUNT'],
      ['-j0', 'leave it out'],
      ['-j 50%', '--cpu'],
      ['--dryrun', '--dry-run']
    ]) {
      const { exitCode, stderr } = parse(`${line} -- x`)
      assert.deepEqual([exitCode, stderr.includes(way)], [2, true], stderr)
    }
    assert.deepEqual(dryRun('x :::: list', ''), [
      2,
      '',
      'burla-node: map has no ::::; name one file of inputs with --input FILE.\n'
    ])
  })

  it('take none from the command', () => {
    assert.deepEqual(parse('-k -- sort -k 2 -0').words, ['sort', '-k', '2', '-0'])
    assert.deepEqual(parse('-j 2 head -5 -0').words, ['head', '-5', '-0'])
    assert.deepEqual(parse('kill -0').words, ['kill', '-0'])
    for (const line of ['sort -k 2', '-k sort -k 2']) assert.match(parse(line).stderr, /unknown option '-k'/)
  })

  it('gather files, and refuse what conflicts', () => {
    assert.equal(parse('x').flags.files, undefined)
    assert.deepEqual(parse('--files a --files b x').flags.files, ['a', 'b'])
    assert.equal(parse('--no-files x').flags.files, false)
    for (const line of ['--files a --no-files x', '--no-files --files a x'])
      assert.match(parse(line).stderr, /not both/)
    for (const flag of ['--format csv', '--delimiter ,', '--header-line 1', '--no-header'])
      assert.match(parse(`-0 ${flag} x`).stderr, /'-0, --null' cannot be used with|cannot be used with option '-0/)
  })
})
