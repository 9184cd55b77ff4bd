import assert from 'node:assert/strict'
import { Program, ROOT } from '../harness/processes.js'

const MODULE = new URL('../../src/base/debug.ts', import.meta.url).href
const LINE = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z burla:(\w+) \d+ (.*)$/

/** The variable is read when the module loads, so each setting needs a process. Lines come as `area: text`. */
async function runWith(setting, source) {
  const imports = `import { debugFor, faultOfDebugSetting, relayDebugLine, sendDebugLinesTo } from '${MODULE}'`
  const command = [process.execPath, '--import=tsx', '--input-type=module', '--eval', `${imports}\n${source}`]
  const program = new Program(command, { cwd: ROOT, env: { ...process.env, BURLA_DEBUG: setting } })
  const stdout = await program.output()
  const lines = program.stderr.split('\n').slice(0, -1)
  return { stdout, lines: lines.map(line => line.replace(LINE, '$1: $2')) }
}

describe('the debug log', () => {
  const IN_THREE_AREAS = `
    for (const area of ['mesh', 'queue', 'node']) debugFor(area)('line %d', 1)
    process.stdout.write(faultOfDebugSetting() ?? '')`

  for (const [setting, areas] of [
    [undefined, []],
    ['0', []],
    ['Node, mesh', ['mesh', 'node']],
    ['*', ['mesh', 'queue', 'node']]
  ]) {
    it(`has ${areas.join(', ') || 'no area'} on stderr when BURLA_DEBUG is ${setting}`, async () => {
      const lines = areas.map(area => `${area}: line 1`)
      assert.deepEqual(await runWith(setting, IN_THREE_AREAS), { stdout: '', lines })
    })
  }

  it('names an unknown area, and still logs the known ones', async () => {
    const { stdout, lines } = await runWith('mseh,queue', IN_THREE_AREAS)
    assert.match(stdout, /^BURLA_DEBUG has no area named mseh\. Use \* or some of: .*mesh/)
    assert.deepEqual(lines, ['queue: line 1'])
  })

  it('keeps each entry on one line, with no control characters', async () => {
    const { lines } = await runWith('mesh', String.raw`debugFor('mesh')('from %s', 'a\r\nb\x1b[2J')`)
    assert.deepEqual(lines, ['mesh: from a b [2J'])
  })

  it('shows a swallowed error with its causes, even where they go in a circle', async () => {
    const source = `
      const debug = debugFor('mesh')
      const cause = new AggregateError([new RangeError('refused')], 'all failed')
      console.log(await Promise.reject(new Error('no route', { cause })).catch(debug.swallow('cannot dial %s', 'a')))
      const circle = new Error('x')
      circle.cause = circle
      debug('%s', circle)`
    assert.deepEqual(await runWith('mesh', source), {
      stdout: 'undefined\n',
      lines: [
        'mesh: cannot dial a: Error: no route (AggregateError: all failed (RangeError: refused))',
        'mesh: Error: x (Error: x (Error: x (Error: x)))'
      ]
    })
  })

  it('formats nothing for an area that is off', async () => {
    const source = `for (const area of ['mesh', 'node']) debugFor(area)('%s', { toString: () => console.log(area) })`
    assert.equal((await runWith('node', source)).stdout, 'node\n')
  })

  it('gives its own lines and relayed ones to a sink, in place of stderr', async () => {
    const source = String.raw`
      sendDebugLinesTo(console.log)
      debugFor('worker')('own')
      relayDebugLine('of\nanother')`
    const { stdout, lines } = await runWith('worker', source)
    assert.match(stdout, /^\S+ burla:worker \d+ own\nof another\n$/)
    assert.deepEqual(lines, [])
  })
})
