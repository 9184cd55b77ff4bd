import assert from 'node:assert/strict'
import fc from 'fast-check'
import { oddityIn, readRows } from '../../../src/cli/map/inputs.js'
import { Template } from '../../../src/cli/map/template.js'

function read(content, path, options = {}) {
  const notices = []
  const defaults = {
    wanted: [],
    numbered: [],
    possible: [],
    needsFields: false,
    usesAll: true,
    notify: text => notices.push(text)
  }
  return Object.assign(readRows(Buffer.from(content), path, { ...defaults, ...options }), { notices })
}
const values = (...args) => read(...args).map(row => row.value())

function commands(content, path, words, options) {
  const template = new Template(words)
  const wanted = template.fields.filter(name => !/^\d+$/.test(name))
  const numbered = template.fields.filter(name => /^\d+$/.test(name)).map(Number)
  const possible = template.possibleFields
  const rows = read(content, path, {
    wanted,
    numbered,
    possible,
    needsFields: template.fields.length > 0,
    usesAll: false,
    ...options
  })
  return rows.map((row, index) => template.fill(row, index))
}

const CLEAN = 'file,name\n007,"Zoë, €5"\nb c.txt,"two\nlines"\n'
const ROWS = [
  { file: '007', name: 'Zoë, €5' },
  { file: 'b c.txt', name: 'two\nlines' }
]
const withDelimiter = delimiter => CLEAN.replace(/,(?! )/g, delimiter)
const SAVED_AS = {
  'a BOM': `\uFEFF${CLEAN}`,
  'UTF-16': Buffer.from(`\uFEFF${CLEAN}`, 'utf16le'),
  'UTF-16 big-endian with no BOM': Buffer.from(CLEAN, 'utf16le').swap16(),
  'Windows-1252': Buffer.from(CLEAN.replace('€', '\x80'), 'latin1'),
  CRLF: CLEAN.replaceAll('\n', '\r\n'),
  'CR, with none at the end': CLEAN.trim().replaceAll('\n', '\r'),
  semicolons: withDelimiter(';'),
  tabs: withDelimiter('\t'),
  'a space after each comma': withDelimiter(', '),
  'a sep= line': `sep=;\n${withDelimiter(';')}`,
  'blank rows': `\n${CLEAN.replace('\nb', '\n,\n\nb')},\n\n`,
  'a title': `Scans of March\n${CLEAN}`,
  'a padded title': `Scans of March,\n,\n${CLEAN}`,
  'empty columns at the right': CLEAN.replace(/(name|")\n/g, '$1,,\n')
}

describe('the inputs of `map`', () => {
  for (const [how, content] of Object.entries(SAVED_AS))
    it(`are the same from a table with ${how}`, () => {
      assert.deepEqual(values(content, 'rows.csv'), ROWS)
      for (const path of ['ROWS.CSV', undefined])
        assert.deepEqual(
          commands(content, path, ['x', '{FILE}', '{name}']),
          ROWS.map(row => ['x', row.file, row.name])
        )
    })

  it('are the cells that were written, whatever they hold', () => {
    const cell = fc.string({ unit: fc.constantFrom(...'a0 ,;\t|"\n\'é€{}') })
    const table = fc.array(
      fc.tuple(cell, cell).filter(row => row.join('').trim()),
      { maxLength: 6 }
    )
    fc.assert(
      fc.property(table, fc.constantFrom(',', ';', '\t'), fc.constantFrom('\n', '\r\n'), (rows, delimiter, end) => {
        const quote = text => (/[,;\t"\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text)
        const text = [['one', 'two'], ...rows].map(row => row.map(quote).join(delimiter) + end).join('')
        assert.deepEqual(commands(text, 'a.csv', ['{one}', '{two}']), rows)
      }),
      { seed: 9, numRuns: 500 }
    )
  })

  it('come from lines, JSON and JSON Lines, named or piped, with long numbers whole', () => {
    assert.deepEqual(values('007\r\n\r\n[1] a\n', undefined), ['007', '[1] a'])
    const records = ['{"ID":12345678901234567891,"at":{"x":1.10}}', '{"ID":"007","at":{"x":null}}']
    for (const content of [records.join('\n'), `[\n${records.join(',\n')}\n]`])
      for (const path of ['a.json', 'a.jsonl', undefined]) {
        assert.deepEqual(commands(content, path, ['{id}', '{at.x}', '{}']), [
          ['12345678901234567891', '1.10', records[0]],
          ['007', '', records[1]]
        ])
        assert.deepEqual(values(content, path)[0], { ID: 12345678901234567891n, at: { x: 1.1 } })
      }
    assert.deepEqual([values('["a",2]', undefined), values('["a",2]', 'a.jsonl')], [['a', 2], [['a', 2]]])
  })

  it('say what was assumed', () => {
    assert.match(read(SAVED_AS['a title'], 'a.csv').notices[0], /line 2 is the header/)
    assert.match(read(SAVED_AS['Windows-1252'], 'a.csv').notices[0], /line 2 .* Windows-1252/)
    assert.match(read('a,b\n3,4\n', 'a.csv', { usesAll: false }).notices[0], /line 1 is taken as the header/)
    assert.match(oddityIn(read('a,b\n1,2\nTotal,\n', 'a.csv'), ['b']), /line 3 has nothing for \{b\}/)
    assert.deepEqual(read(CLEAN, 'a.csv').notices, [])
  })

  const latin1 = text => Buffer.from(text, 'latin1')
  for (const [content, path, message, remedy, expected] of [
    ['a;b,c\n1;2,3\n', 'a.csv', /line 1: .* "," or by ";"/, { delimiter: ';' }, [{ a: '1', 'b,c': '2,3' }]],
    [
      'a,b\n1,2,3\n4,5,6\n',
      'a.csv',
      /line 1: .* either could be the header/,
      { headerLine: 2 },
      [{ 1: '4', 2: '5', 3: '6' }]
    ],
    ['Title\n\nname\nx\n', 'a.csv', /line 1: .* or a title above line 3/, { headerLine: 3 }, [{ name: 'x' }]],
    ['Size,,Cost\nw,h,eur\n', 'a.csv', /line 1: .* could be line 2/, { headerLine: 2 }, []],
    [latin1('ok\n\xCF\xF0\xE8\xE2\n'), 'a.txt', /line 2: .* neither/, { encoding: 'windows-1251' }, ['ok', 'Прив']],
    [latin1('Zo\xC3\xAB\nZo\xEB\n'), 'a.txt', /line 2: .* line 1 has UTF-8/],
    ['a,b\n"1\n2",3\n4,5\n6,7,8\n', 'a.csv', /line 5: this has 3 cells, and the header on line 1 has 2/],
    ['a,b\n1,2\n3,4\nTotal\n', 'a.csv', /line 4: this has 1 cell/],
    ['a,b\n1,2\n3,"4\n5,6\n', 'a.csv', /line 3: a quote opens here/],
    ['a,b\n1,2\na,b\n', 'a.csv', /line 3: this repeats the header/],
    ['a,a\n1,2\n', 'a.csv', /line 1: two columns are named "a"/],
    ['{"a":1}\n{"a":}\n', 'a.jsonl', /line 2: this is not JSON/],
    ['{\n"rows": []\n}', 'a.json', /line 1: the JSON must be an array/],
    ['PK\x03\x04', 'a.xlsx', /Save the sheet as CSV/]
  ])
    it(`are refused with ${message}`, () => {
      assert.throws(() => read(content, path), message)
      if (remedy) assert.deepEqual(values(content, path, remedy), expected)
    })
})

describe('columns of `map` that are used by number', () => {
  const filled = (content, path, word, options) => commands(content, path, [word], options).join(' / ')

  it('lose no line to a header that nothing speaks of', () => {
    assert.equal(filled('1\n2\n3\n', undefined, '{1}'), '1 / 2 / 3')
    assert.equal(filled('d/a.txt\nb.txt\n', 'list.txt', '{1/.}'), 'a / b')
    assert.equal(filled('a,b\nc,d\n', undefined, '{2}{1}'), 'ba / dc')
    assert.equal(filled('a, b\nc, d\n', undefined, '{2}'), 'b / d')
    assert.equal(filled('a\tb\n', undefined, '{2}'), 'b')
    assert.equal(filled('a b\nc d\n', undefined, '{2}', { delimiter: ' ' }), 'b / d')
    assert.throws(() => filled('2\n3\n', undefined, '{2}'), /no column "2".*--delimiter/)
  })

  it('give {1} the whole line, unless all lines have the same columns', () => {
    for (const lines of [['a b', 'c, d', 'e'], ['a,b', 'c'], ['a,b'], ['[1] a', '"b', ',']])
      assert.equal(filled(lines.join('\n'), undefined, '{1}'), lines.join(' / '))
    assert.equal(filled('a,b\nc,d\n', undefined, '{1}'), 'a / c')
    assert.equal(filled('a,b\nc,d\n', undefined, '{1}', { format: 'lines' }), 'a,b / c,d')
    assert.deepEqual(commands('x\n', undefined, ['sh', '-c', 'grep a{1}', '_']), [['sh', '-c', 'grep a{1}', '_', 'x']])
  })

  it('are below the header that a name, a flag or the kind of file speaks of', () => {
    assert.equal(filled('a,b\nc,d\n', 'a.csv', '{1}'), 'c')
    assert.equal(filled('a,b\nc,d\n', undefined, '{1}', { format: 'csv' }), 'c')
    assert.equal(filled('1\n2\n', undefined, '{1}', { headerLine: 1 }), '2')
    assert.equal(filled('a,b\nc,d\n', undefined, '{1}{b}'), 'cd')
    assert.equal(filled('a,Cost (€)\nc,d\n', undefined, '{1}{Cost (€)}'), 'cd')
    assert.equal(filled('2023,2024\n5,6\n', undefined, '{2024}'), '6')
    assert.equal(filled('2024\na,b\nc,d\n', 'a.csv', '{1}'), 'c')
  })

  it('include the first line of a CSV file if that is plainly data', () => {
    assert.equal(filled('1,-2.5\n3,4\n', 'a.csv', '{2}'), '-2.5 / 4')
    assert.equal(filled('a.png,2024-01-02\nb.png,2024-01-03\n', 'a.csv', '{1}'), 'a.png / b.png')
    assert.equal(filled('1\n2\n', undefined, '{}', { format: 'csv' }), '1 / 2')
  })

  it('say what was assumed only where it is in doubt', () => {
    const notices = (content, number) =>
      read(content, undefined, { numbered: [number], needsFields: true, usesAll: false }).notices.join()
    assert.equal(notices('1\n2\n', 1), '')
    assert.equal(notices('a,1\nb,2\n', 2), '')
    assert.match(notices('name,age\nb,2\n', 2), /--header-line 1/)
    assert.match(notices('a,b\nc,d\n', 1), /For the whole line, write \{\}/)
  })
})

describe('inputs of `map` that NULs separate', () => {
  it('are taken as they are', () => {
    for (const inputs of [['a', 'b', 'c'], ['\uFEFF{"a":1}', 'x,y\r\nz ', ' ', '', '\x1A'], ['PK\x03\x04'], []])
      assert.deepEqual(values(inputs.map(input => `${input}\0`).join(''), 'a.csv', { null: true }), inputs)
    assert.deepEqual(commands('d/a,\nb.txt', undefined, ['{1}', '{/.}'], { null: true }), [['d/a,\nb.txt', 'a,\nb']])
    assert.match(read('a\nb\n', undefined, { null: true }).notices[0], /leave out -0/)
    assert.throws(() => read(Buffer.from('a\0\xE9\0', 'latin1'), undefined, { null: true }), /input 2 is not utf-8/)
  })

  it('are refused without -0, also where they look like UTF-16', () => {
    for (const content of ['./a.txt\0./b.txt\0', 'a\0b\0c\0', 'ab\0c\0', Buffer.from('caf\xE9\0\x81.txt\0', 'latin1')])
      assert.throws(() => read(content), /pass -0/)
    assert.deepEqual(values(Buffer.from('ab\nc', 'utf16le')), ['ab', 'c'])
  })
})

describe('the command of `map`', () => {
  const filled = (...words) => commands('d/a b.tar.gz\n', undefined, words)[0]

  it('takes the line, its parts, or else gets it at the end', () => {
    assert.deepEqual(filled('x', '{}', '{.}.png', '{/}', '{//}', '{/.}', '{#}'), [
      'x',
      'd/a b.tar.gz',
      'd/a b.tar.png',
      'a b.tar.gz',
      'd',
      'a b.tar',
      '1'
    ])
    assert.deepEqual(filled('x', '-v'), ['x', '-v', 'd/a b.tar.gz'])
    assert.deepEqual(commands('a,b\n', 'a.csv', ['{2}', '{}'], { headerLine: 0 }), [['b', 'a,b']])
  })

  it('leaves other braces alone, also those in a value', () => {
    assert.deepEqual(filled('awk', '{print $1}', '{{print}}', '{{.Id}}', '{{}}', '{}').slice(1, 5), [
      '{print $1}',
      '{print}',
      '{{.Id}}',
      '{}'
    ])
    assert.deepEqual(commands('a,b\n{b},$&\n', 'a.csv', ['{a}{b}']), [['{b}$&']])
    assert.deepEqual(filled('bash', '-c', 'echo ${x} {a,b} {1..3}', '_').at(-1), 'd/a b.tar.gz')
  })

  it('suggests a column, and gives no value to a shell as code', () => {
    assert.throws(
      () => commands(CLEAN, 'a.csv', ['x', '{nmae}']),
      /line 1: there is no column "nmae". Did you mean name\?/
    )
    for (const words of [
      ['sh', '-c', 'echo {}'],
      ['nice', '/bin/bash', '-eo', 'pipefail', '-c', '{.}'],
      ['sh', '-ec'],
      ['cmd', '/c', 'type']
    ])
      assert.throws(() => filled(...words), /a shell would read the inputs as code/)
  })
})
