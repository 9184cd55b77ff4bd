import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { argumentLines, commandLines } from '../../../src/cli/map/dry-run.js'
import { plainRow } from '../../../src/cli/map/rows.js'
import { Template } from '../../../src/cli/map/template.js'

const rowsOf = inputs => inputs.map((input, at) => plainRow(at + 1, input, false))
const linesFor = (words, inputs, asJson = false) => commandLines(new Template(words), rowsOf(inputs), asJson)

describe('a dry run of `map`', () => {
  it('prints lines that a shell reads as the same words', () => {
    const inputs = [
      '',
      'a b',
      "it's",
      '$(echo x) `y` $HOME',
      '*',
      '~',
      '#',
      'é',
      'a;b',
      "-%s\\n'\n\x1B1\r\x85)",
      '\ta\n\n',
      '\n'
    ]
    const script = linesFor(['printf', '%s\\0'], inputs).join('\n')
    assert.deepEqual(execFileSync('sh', ['-c', script], { encoding: 'utf8' }).split('\0'), [...inputs, ''])
  })

  it('quotes only what needs it, and prints no control character from within a word', () => {
    assert.deepEqual(linesFor(['{}', '--to={}'], ['a.txt', 'A=1', 'if']), [
      'a.txt --to=a.txt',
      "'A=1' --to=A=1",
      "'if' --to=if"
    ])
    assert.deepEqual(linesFor(['rm'], ['a\nb\x1B']), [`rm "$(printf 'a\\nb\\033')"`])
  })

  it('prints JSON, and a function’s inputs without loading it', () => {
    assert.deepEqual(linesFor(['x'], ['a'], true), ['{"index":0,"input":"a","command":["x","a"]}'])
    assert.deepEqual(argumentLines(process.execPath, rowsOf(['a']), false), ['"a"'])
    assert.deepEqual(argumentLines(process.execPath, rowsOf(['a']), true), ['{"index":0,"input":"a"}'])
    assert.throws(() => argumentLines('absent.js', [], false), /absent\.js does not exist/)
  })
})
