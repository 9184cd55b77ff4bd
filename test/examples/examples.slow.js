import assert from 'node:assert/strict'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import fc from 'fast-check'
import { eachLine, split } from '../../examples/rank-reviews/ranges.ts'
import { sharedMesh } from '../harness/mesh.js'
import { ROOT } from '../harness/processes.js'
import { serve } from '../harness/web.js'

const TSX = [process.execPath, '--import', import.meta.resolve('tsx')]
const moduleAt = path => JSON.stringify(pathToFileURL(join(ROOT, 'examples', path)).href)

describe('the examples', () => {
  const lab = sharedMesh({}, {})
  const pages = {}
  let web
  before(async () => (web = await serve(pages)))
  after(() => web.close())

  describe('rank-reviews', () => {
    const rank = (...args) => lab.mesh.run([...TSX, join(ROOT, 'examples/rank-reviews/main.ts'), ...args])

    it('reads every line in exactly one range, wherever the ranges are cut', () =>
      fc.assert(
        fc.asyncProperty(
          fc.array(fc.constantFrom('\n', '\r\n', 'a', 'é', '日本', '😀', '\uFEFF'), { maxLength: 24 }),
          fc.integer({ min: 1, max: 20 }),
          fc.constantFrom(1, 1, 1, 30_000),
          async (parts, rangeBytes, stretch) => {
            const text = parts.map(part => (part === 'a' ? part.repeat(5 * stretch) : part)).join('')
            const { length } = (pages['/lines'] = Buffer.from(text))
            const lines = []
            for (const range of split({ source: `${web.origin}/lines`, bytes: length }, rangeBytes * stretch))
              await eachLine(range, line => lines.push(line.toString()))
            assert.deepEqual(lines, text === '' ? [] : text.replace(/\n$/, '').split('\n'))
          }
        ),
        { seed: 11, numRuns: 200 }
      ))

    it('ranks a file over HTTP and one in a volume, with a BOM, CRLF and multi-byte text', async () => {
      const reviews = Array.from({ length: 3000 }, (_, at) => ({
        title: `très bien 😀 ${at}`,
        helpful_vote: (at * 7919) % 3001
      }))
      const lines = reviews.map(review => JSON.stringify(review))
      pages['/reviews.jsonl'] = Buffer.from(`\uFEFF${lines.slice(0, 2000).join('\r\n')}\r\n\r\n{"torn":`)
      const dir = lab.mesh.project({ 'more reviews.jsonl': `${lines.slice(2000).join('\n')}\n`, empty: '' })
      const sources = [`${web.origin}/reviews.jsonl`, join(dir, 'more reviews.jsonl'), join(dir, 'empty')]
      const run = rank(...sources, '--range-mb', '0.004', '--top', '5', '--check', '--json')
      const { top, ...counts } = await run.json()
      const expected = reviews.toSorted((a, b) => b.helpful_vote - a.helpful_vote).slice(0, 5)
      assert.deepEqual(
        [top.map(review => review.title), counts],
        [expected.map(review => review.title), { reviews: 3000, unreadable: 1 }]
      )
      assert.match(run.stderr, /A serial run agrees/)
    })

    it('says why it cannot split a source', async () => {
      pages['/whole'] = response => response.end('{}\n')
      pages['/packed.gz'] = Buffer.from('1f8b0800', 'hex')
      const [whole, packed] = await Promise.all(['/whole', '/packed.gz'].map(path => rank(web.origin + path).ended))
      assert.deepEqual([whole.code, packed.code], [1, 1])
      assert.match(whole.stderr, /does not serve byte ranges/)
      assert.match(packed.stderr, /is compressed or in UTF-16/)
    })
  })

  // These two run with stand-ins for the models, which are too large to fetch for a test.
  it('embed-search loads its model once in each worker, and finds the passage', async () => {
    const filler = 'Nothing happens here. '.repeat(4000)
    const dir = lab.mesh.project({
      'texts/a.txt': filler,
      'texts/b.txt': `${filler}Zebras zigzag. ${filler}`,
      'texts/empty.txt': ''
    })
    const script = lab.mesh.script(
      `import { buildIndex, files, search } from ${moduleAt('embed-search/pipeline.ts')}
      const embed = async text => Float32Array.of(text.split(/z/i).length - 1, 1)
      await files.put(Buffer.from(''), 'model/model.onnx')
      await files.put(${JSON.stringify(join(dir, 'texts'))}, 'documents')
      const { shards, passages } = await buildIndex(['a.txt', 'b.txt', 'empty.txt'], async () => (board.note('loads', process.pid), embed))
      const [hit] = await search(shards, Float32Array.of(1, 0), 1)
      console.log(JSON.stringify([shards.length, passages, hit.document, hit.score, hit.text.includes('Zebras')]))`,
      { node: TSX }
    )
    assert.deepEqual(await script.json(), [6, 300, 'b.txt', 3, true])
    const loads = script.board.notes('loads')
    assert(loads.length <= 2 && new Set(loads).size === loads.length, loads.join())
  })

  it('summarise retries, keeps to its rate, caches, and is collected by another script', async () => {
    const urls = Array.from({ length: 9 }, (_, at) => `${web.origin}/page-${at}`)
    for (let at = 0; at < 8; at++) pages[`/page-${at}`] = Buffer.from(`<style>p {}</style><p>Page ${at} is here.</p>`)
    const steady = pages['/page-3']
    pages['/page-3'] = response => ((pages['/page-3'] = steady), response.writeHead(429).end())
    const run = source =>
      lab.mesh
        .script(`import { collect, files, start } from ${moduleAt('summarise/pipeline.ts')}\n${source}`, { node: TSX })
        .json()
    const pipeline = async some => {
      web.requests.length = 0
      const id = await run(`
        await files.put(Buffer.from(''), 'model.gguf')
        console.log(JSON.stringify(await start(${JSON.stringify(some)}, 10, async () => async text => ({ summary: text.toUpperCase(), tokens: 1 }))))`)
      return run(`console.log(JSON.stringify(await collect('${id}')))`)
    }
    const first = await pipeline(urls)
    assert.deepEqual(
      first.summaries.map(one => one.summary),
      Array.from({ length: 8 }, (_, at) => `PAGE ${at} IS HERE.`)
    )
    assert.deepEqual([first.failures, web.requests.length], [[{ url: urls[8], reason: 'status 404' }], 8 + 1 + 4])
    // However slow the machine, nine requests in two lanes of 200 ms cannot come closer together than this.
    assert(web.requests[8].atMs - web.requests[0].atMs >= 3 * 200)
    assert.deepEqual([(await pipeline(urls.slice(0, 8))).summaries.length, web.requests], [8, []])
  })
})
