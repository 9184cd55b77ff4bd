import assert from 'node:assert/strict'
import { chmodSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CLI } from '../../../scripts/local-mesh.js'
import { sharedMesh } from '../../harness/mesh.js'
import { isAlive, until, writeFiles } from '../../harness/processes.js'

const jsonLines = text =>
  text
    .trim()
    .split('\n')
    .map(line => JSON.parse(line))

describe('burla-node map', () => {
  const lab = sharedMesh({ cpus: 2 }, { cpus: 2 })

  function folder(files = {}) {
    const { dir } = lab.mesh.board()
    writeFiles(dir, files)
    const map = (args, input, env) => lab.mesh.run([process.execPath, CLI, 'map', ...args], { cwd: dir, input, env })
    return { dir, map }
  }
  const shell = script => ['--', 'sh', '-c', script, '_', '{}']

  it('passes cells as arguments that no shell reads, and runs in the caller’s folder', async () => {
    const { dir, map } = folder({ 'rows.csv': 'File;Name\r\n007;$(touch x) `y`\r\n007;"a ""b"" *"\r\n', '007': 'scan' })
    assert.equal(await map(['--input', 'rows.csv', '--', 'cp', '{file}', '{name}.png']).output(), '')
    assert.deepEqual(readdirSync(dir).sort(), ['$(touch x) `y`.png', '007', 'a "b" *.png', 'rows.csv'])
  })

  it('prints each input’s output whole and in order, though later ones finish first', async () => {
    const script = 'echo "$1 begins"; [ $1 = c ] && touch go; until [ -e go ]; do sleep 0.05; done; printf "$1\\377\\n"'
    const { dir } = folder({ in: 'a\nb\nc\n' })
    await lab.mesh
      .run(['sh', '-c', '"$@" > out', '_', process.execPath, CLI, 'map', '-i', 'in', ...shell(script)], { cwd: dir })
      .output()
    assert.equal(readFileSync(join(dir, 'out'), 'latin1'), 'a begins\na\xFF\nb begins\nb\xFF\nc begins\nc\xFF\n')
  })

  it('goes on after a failure, retries it, and on a second run does only what is missing', async () => {
    const { dir, map } = folder()
    const args = [
      '--json',
      '--retries',
      '1',
      '--checkpoint',
      'done',
      ...shell('echo $1 >> ran; echo $1; [ $1 != 2 -o -e fixed ] || { echo no >/dev/stderr; exit 7; }')
    ]
    const { code, stdout, stderr } = await map(args, '1\n\n2\n3\n').ended
    const [first, { error, ...second }, third] = jsonLines(stdout)
    assert.deepEqual(
      [code, first, third.stdout],
      [1, { index: 0, input: '1', exitCode: 0, stdout: '1\n', stderr: '' }, '3\n']
    )
    assert.deepEqual([second, error.line], [{ index: 1, input: '2', exitCode: 7, stdout: '2\n', stderr: 'no\n' }, 3])
    assert.match(stderr, /line 3 \(2\) failed on node-\d: it exited with code 7\n.*1 of 3 inputs failed/)
    writeFiles(dir, { fixed: '' })
    assert.equal(await map(args.slice(1), '1\n2\n3\n').output(), '1\n2\n3\n')
    assert.equal(readFileSync(join(dir, 'ran'), 'utf8').split('\n').sort().join(''), '12223')
  })

  it('calls a TypeScript module with nothing installed, under any case of the header', async () => {
    const { map } = folder({
      'lib.ts': 'export const shout = (text: string): string => text.toUpperCase()',
      'fn.ts': `import { shout } from './lib.js'
        export default ({ fileName, id }: Record<string, string>) => {
          console.log('at', id)
          if (id === '2') throw new RangeError('no such scan')
          return { id, name: shout(fileName) }
        }`,
      'rows.tsv': 'ID\tFILENAME\n007\ta\n2\tb\n'
    })
    const { code, stdout, stderr } = await map(['-i', 'rows.tsv', '--module', './fn.ts']).ended
    assert.deepEqual([code, stdout], [1, 'at 007\n{"id":"007","name":"A"}\nat 2\n'])
    assert.match(stderr, /line 3 .* RangeError: no such scan \(.*fn\.ts:4\)/)
  })

  it('works among the files of a volume, and on this machine alone', async () => {
    const { dir, map } = folder({ 'a.txt': 'abc' })
    await lab.mesh.cli('volume', 'put', join(dir, 'a.txt'), '-v', 'scans').output()
    await map(['--volume', 'scans', '--', 'cp', '{}', '{.}.copy'], 'a.txt').output()
    assert.match(await lab.mesh.cli('volume', 'ls', '-v', 'scans').output(), /a\.copy +3 B/)
    assert.equal(await map(['-e', 'A=1=2', '--', 'printenv'], 'A', { BURLA_API_KEY: '' }).output(), '1=2\n')
  })

  it('ends its commands at a time-out, at a failure with --fail-fast, and at Ctrl-C', async () => {
    const { dir, map } = folder()
    const waits = shell('[ $1 = bad ] && exit 1; echo $$ > $1.tmp; mv $1.tmp $1; exec sleep 300')
    assert.match((await map(['--timeout', '0.2', ...waits], 'a').ended).stderr, /more than 200 ms.*Raise --timeout\./)
    assert.match((await map(['--fail-fast', ...waits], 'bad\nb').ended).stderr, /1 of 2 inputs failed, and 1 were not/)
    const running = map(waits, 'c')
    await until(() => existsSync(join(dir, 'c')))
    running.process.kill('SIGINT')
    assert.equal((await running.ended).signal, 'SIGINT')
    await until(() => !isAlive(Number(readFileSync(join(dir, 'c'), 'utf8'))))
  })

  it('tells exit codes, signals and programs that cannot start apart', async () => {
    const { dir, map } = folder({ plain: '', code: 'exit 143', signal: 'kill $$' })
    for (const script of ['code', 'signal']) chmodSync(join(dir, script), 0o755)
    const { stdout } = await map(['--json', '--', '{}'], './code\n./signal\n./plain\nnone-such\ncd').ended
    assert.deepEqual(
      jsonLines(stdout).map(({ exitCode, error }) => [exitCode, error.message]),
      [
        [143, 'it exited with code 143'],
        [null, 'it was ended by SIGTERM'],
        [null, '"./plain" is not executable'],
        [null, 'there is no program "none-such"'],
        [null, 'there is no program "cd"']
      ]
    )
  })

  it('stops a command that prints too much, and keeps a leftover process out of the next one’s output', async () => {
    const script = `case $1 in
      floods) head -c 135000000 /dev/zero; exec sleep 300;;
      leaves) (until [ -e go ]; do sleep 0.02; done; echo late; touch said) & ;;
      next) touch go; until [ -e said ]; do sleep 0.02; done; echo own > /dev/stdout;;
    esac`
    const { stdout } = await folder().map(['--json', '-j', '1', ...shell(script)], 'floods\nleaves\nnext').ended
    assert.deepEqual(
      jsonLines(stdout).map(line => line.error?.message ?? line.stdout),
      ['it printed more than 128 MB', '', 'own\n']
    )
  })

  it('counts a command that kills its parent as a crash, and ends it', async () => {
    const { dir, map } = folder()
    const script = '[ $1 = fine ] && exec echo fine; echo $$ >> pids; kill -9 $PPID; exec sleep 300'
    const { code, stdout } = await map(shell(script), 'kills\nfine').ended
    assert.deepEqual([code, stdout], [1, 'fine\n'])
    const pids = readFileSync(join(dir, 'pids'), 'utf8').trim().split('\n').map(Number)
    await until(() => !pids.some(isAlive))
  })

  it('tells bad usage, failed inputs and a job that cannot run apart, and runs nothing of a bad file', async () => {
    const { dir, map } = folder({ 'bad.csv': 'a,b\nx,y\nz,w\n1,2,3\n', 'none.js': 'exports.a = 1' })
    for (const [args, code, message] of [
      [[], 2, /give a command/],
      [['-i', 'bad.csv', '--', 'touch', '{a}'], 2, /bad\.csv: line 4: this has 3 cells/],
      [['-i', 'absent', 'echo'], 2, /absent: there is no such file/],
      [['-m', 'none.js'], 2, /exports no default function/],
      [['echo {} | wc'], 2, /give each word by itself/],
      [['no-such-program'], 1, /there is no program "no-such-program"/],
      [['--cpu', '99', 'echo'], 3, /no node has 99 CPUs[^]*Lower --cpu, or pass --grow/]
    ]) {
      const ended = await map(args, 'x').ended
      assert.match(ended.stderr, message)
      assert.deepEqual([ended.code, ended.stdout, /\n +at /.test(ended.stderr)], [code, '', false])
    }
    assert(!existsSync(join(dir, 'x')))
  })
})
