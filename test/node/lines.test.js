import assert from 'node:assert/strict'
import { Lines } from '../../src/node/slots/lines.js'
import { isRedraw, rowsOfRedraw } from '../../src/protocol/redraws.js'
import { until } from '../harness/processes.js'

/** `logs` has the text of lines, and the rows of redraws. */
function worker(job = {}) {
  const logs = []
  const lines = new Lines(job, ({ index, payload }) =>
    logs.push([index, isRedraw(payload) ? rowsOfRedraw(payload) : payload.toString()])
  )
  const print = (index, text, raw = false) => lines.push('stderr', index, Buffer.from(text), raw)
  return { logs, lines, print }
}

function printed(...pieces) {
  const { logs, lines, print } = worker()
  for (const piece of pieces) print(0, piece)
  lines.flush()
  return logs.map(([, text]) => text).join('')
}

describe('a worker’s lines', () => {
  it('keep \\r\\n as their end, however it is split and however long they are', () => {
    const long = 'x'.repeat(5000)
    assert.equal(printed('a\r', '\nb\r\n', long, 'y\r', '\n', 'c'), `a\r\nb\r\n${long}y\r\nc\n`)
  })

  it('keep the carriage returns of a short line, and of data that is written at once', () => {
    const data = 'row\r'.repeat(1000)
    assert.equal(printed('a\r', 'b\n', data, '\n'), `a\rb\n${data}\n`)
  })

  it('have only the last state of a bar that has redrawn often, and none of one that has erased itself', () => {
    const steps = Array.from({ length: 100_000 }, (_, step) => `\rstep ${step}`)
    assert.equal(printed(steps.join(''), '\rlast', '\n'), 'last\n')
    assert.equal(printed(...steps.slice(0, 5000)), 'step 4999\n')
    assert.equal(printed('\rstep 1', '\r      \r'), '')
  })

  it('sample each call’s bar by itself, and take it away before its line', async () => {
    const { logs, lines, print } = worker({ concurrent: true })
    for (let step = 0; step <= 1000; step++)
      for (const index of [0, 1]) print(index, `\x1b[2K\x1b[1G\x1b[32m${index}: ${step}`)
    await until(() => logs.length === 2)
    print(1, '\rdone\n')
    lines.flush(1, 2)
    assert.deepEqual(logs, [
      [0, ['0: 1000']],
      [1, ['1: 1000']],
      [1, []],
      [1, 'done\n']
    ])
  })

  it('show nested bars as rows, and never move the cursor into another call’s lines', async () => {
    const { logs, lines, print } = worker()
    for (let step = 0; step <= 100; step++)
      for (const text of [`\router ${step}`, '\n', `\rinner ${step}`, '\x1b[A']) print(0, text)
    print(0, '\rchild', true)
    await until(() => logs.length === 3)
    lines.flush()
    assert.deepEqual(
      logs.map(([, log]) => log),
      [
        '\router 0\n',
        ['outer 100', 'inner 100'],
        ['outer 100', 'inner 100', 'child'],
        ['child'],
        'outer 100\ninner 100\n',
        [],
        'child\n'
      ]
    )
  })
})
