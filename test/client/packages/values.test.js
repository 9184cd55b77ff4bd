import assert from 'node:assert/strict'
import { readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { BlindMesh, PACKAGES, TSX } from '../../harness/hosts.js'
import { EXPORTS, KINDS } from './kinds.js'

const FILES = {
  'package.json': {},
  'node_modules/esm-kinds/package.json': { name: 'esm-kinds', version: '1.0.0', type: 'module', main: 'index.js' },
  'node_modules/esm-kinds/index.js': `${KINDS}\nexport ${EXPORTS}`,
  'node_modules/cjs-kinds/package.json': { name: 'cjs-kinds', version: '1.0.0' },
  'node_modules/cjs-kinds/index.js': `${KINDS}\nmodule.exports = ${EXPORTS}`,
  'shapes.mjs': `
    import { remoteFunction } from 'burla-node'
    import { Box } from 'esm-kinds'
    export class Point { #z = 0; constructor(x) { this.x = x; this.#z = 2 * x } get z() { return this.#z } }
    export class Oops extends Error { name = 'Oops' }
    export const make = remoteFunction(x => { if (x < 0) throw new Oops('low'); return { point: new Point(x), box: new Box(x) } })`
}

const HEAD = `
  import assert from 'node:assert/strict'
  import { gather, Job, RemoteFunction, remoteFunction, remoteParallelMap as map, remoteParallelStream } from 'burla-node'`

const bothWays = name => `${HEAD}
  import { Box, Column, Counter, Fault, Index, Purse, rowOf } from '${name}'
  async function main() {
    const make = () => [new Box(), new Box(new Purse(1)), new Purse(5), new Column([1, 2]), new Fault('bad')]
    const check = values => {
      assert.deepEqual(values.map(value => value.show()), make().map(value => value.show()))
      assert.deepEqual(values.map(value => value.constructor), [Box, Box, Purse, Column, Fault])
    }
    const echoed = await map(({ value }) => [value.show(), value], make().map(value => ({ value })))
    assert.deepEqual(echoed.map(([shown]) => shown), make().map(value => value.show()))
    check(echoed.map(([, value]) => value))
    check((await map(make, [0]))[0])
    const Row = rowOf('m')
    const [[shown, row]] = await map(one => [one.show(), one], [new Row(2)])
    assert.deepEqual([shown, row instanceof Row], ['2m', true])
    const key = {}
    assert.deepEqual(await map(([own, index]) => [index.has(own), index.has(key)], [[{}, new Index([key])]]), [[false, true]])
    await assert.rejects(map(() => { throw new Fault('bad') }, [0]), Fault)
    assert.deepEqual(await map(({ when }) => when.inner.next(), [{ when: new Counter() }]), [1])
    await assert.rejects(map(() => ({ when: new Counter() }), [0]), {
      message: /^result\\.when cannot be sent to another machine: it is an instance of Counter, from the package ${name}/
    })
  }
  main()`

describe('values of packages and of the user’s classes', () => {
  let mesh
  before(async () => (mesh = await BlindMesh.start({ cpus: 2 })))
  after(() => mesh?.stop())

  function project() {
    const dir = mesh.project(FILES)
    for (const name of ['dayjs', 'decimal.js'])
      symlinkSync(join(PACKAGES, 'node_modules', name), join(dir, 'node_modules', name), 'junction')
    return dir
  }

  function run(file, source, { runner = [process.execPath], dir = project() } = {}) {
    return mesh.run([...runner, file], { cwd: mesh.project({ [file]: source }, dir) })
  }

  it('travel both ways from an ES module', () => run('main.mjs', bothWays('esm-kinds')).output())
  it('travel both ways from CommonJS, under tsx', () => run('main.ts', bothWays('cjs-kinds'), { runner: TSX }).output())

  it('bring their packages to generators, pools, nested maps and checkpoints', async () => {
    const dir = project()
    const source = `${HEAD}
      import { statSync } from 'node:fs'
      import dayjs from 'dayjs'
      import Decimal from 'decimal.js'
      import { Purse } from 'esm-kinds'
      class Wallet extends Purse { #day; constructor(day) { super(3); this.#day = day } year() { return this.#day.year() + this.show() } }
      const day = dayjs('2020-06-01')
      assert.deepEqual(await map(w => w instanceof Wallet && w.year(), [new Wallet(day)]), [2023])
      const years = []
      for await (const year of remoteParallelStream(d => d.year(), (function* () { yield day; yield day })())) years.push(year)
      assert.deepEqual(years, [2020, 2020])
      const late = await map(x => x, (function* () { yield 1; yield { day } })(), { returnExceptions: true })
      assert.match(late[1].message, /^inputs\\[1\\]\\.day .*package dayjs, which this job was started without/)
      const text = remoteFunction(x => x.toFixed(1))
      assert.deepEqual(await Promise.all([text.remote(1), text.remote(new Decimal(2)), text.remote(3)]), ['1.0', '2.0', '3.0'])
      await text.close()
      const nested = async d => (await map(e => e.add(1, 'year'), [d]))[0]
      const sizes = []
      for (let round = 0; round < 2; round++) {
        const [next] = await map(nested, [day], { checkpoint: 'kept' })
        assert.ok(next instanceof dayjs && next.year() === 2021)
        sizes.push(statSync('kept').size)
      }
      assert.equal(sizes[0], sizes[1])`
    await run('main.mjs', source, { dir }).output()
    assert.ok(!readFileSync(join(dir, 'kept'), 'latin1').includes(dir))
  })

  it('come from a detached job as instances to whoever has the class, and else as plain data', async () => {
    const spawner = `${HEAD}
      import { Box } from 'esm-kinds'
      import { make, Oops, Point } from './shapes.mjs'
      const job = await make.spawn(2)
      for (const { point, box } of [...(await gather([job])), await Job.fromId(job.id).get()])
        assert.deepEqual([point instanceof Point, point.z, box instanceof Box, box.show()[4]], [true, 4, true, 'note'])
      const failing = await make.spawn(-1)
      await assert.rejects(failing.get(), Oops)
      await make.deploy('make')
      const { point, box } = await RemoteFunction.fromName('make').remote(2)
      assert.deepEqual([point, box instanceof Box], [{ x: 2 }, true])
      console.log(JSON.stringify([job.id, failing.id]))`
    const [id, failed] = await run('main.mjs', spawner).json()
    const stranger = `${HEAD}
      import { Box } from 'esm-kinds'
      class Point { constructor(x) { this.x = -x } }
      remoteFunction(x => ({ point: new Point(x) }))
      const { point, box } = await Job.fromId('${id}').get()
      assert.deepEqual([point, box instanceof Box], [{ x: 2 }, true])
      await assert.rejects(Job.fromId('${failed}').get(), { name: 'Oops', message: 'low' })
      const shapes = await import('./shapes.mjs')
      assert.equal((await Job.fromId('${id}').get()).point.z, 4)
      await assert.rejects(Job.fromId('${failed}').get(), shapes.Oops)`
    const [, printed] = await Promise.all([
      run('main.mjs', stranger).output(),
      mesh.cli('jobs', 'get', id, '--json').json()
    ])
    assert.deepEqual(printed, { point: { x: 2 }, box: { value: 2, hidden: { n: 4 } } })
  })
})
