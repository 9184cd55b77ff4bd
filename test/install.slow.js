import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { TestMesh } from './harness/mesh.js'
import { requires, ROOT, writeFiles } from './harness/processes.js'

/** From git, npm installs the build's tools and builds, on CPUs that other tests are using. */
const INSTALL_MS = 600_000

const TYPED = `
  import { remoteParallelMap, remoteParallelStream, remoteFunction, remoteClass, gather, Job, RemoteFunction, type CallError } from 'burla-node'
  export async function main() {
    const texts: string[] = await remoteParallelMap(async x => x.toFixed(), [1, 2])
    const mixed: (number | CallError)[] = await remoteParallelMap(x => x.length, texts, { returnExceptions: true })
    for await (const y of remoteParallelStream(x => x * 2, new Set([1]), { ordered: false })) y.toFixed()
    // @ts-expect-error a result may be an error
    const plain: number[] = await remoteParallelMap(x => x, [1], { returnExceptions: true })
    // @ts-expect-error no such option
    await remoteParallelMap(x => x, [1], { func_cpu: 1 })
    const lengths: number[] = await remoteParallelMap(xs => xs.map(x => x.length), texts, { batch: { maxBatchSize: 4 } })
    return [mixed, plain, lengths]
  }
  class Embedder {
    size = 3
    constructor(readonly model: string) {}
    async enter() {}
    async embed(text: string, scale = 1) { return [text.length * scale] }
  }
  export async function pools() {
    const add = remoteFunction((a: number, b: number) => a + b, { minContainers: 1, onLog: line => line.text.trim() })
    const sums: number[] = [await add.remote(1, 2), ...(await add.starmap([[1, 2]]))]
    // @ts-expect-error the wrong type
    await add.remote(1, 'x')
    // @ts-expect-error it needs two arguments
    await add.map([1])
    // @ts-expect-error a result may be an error
    const kept: number[] = await add.starmap([[1, 2]], { returnExceptions: true })
    // @ts-expect-error so it may by the pool's default
    const byDefault: string[] = await remoteFunction((x: string) => x, { returnExceptions: true }).map([''])
    const batched = remoteFunction(async (xs: string[], ys: number[]) => xs.map((x, at) => x.length > ys[at]), { batch: { maxBatchSize: 8 } })
    const flag: boolean = await batched.remote('a', 1)
    const embedder = remoteClass(Embedder, { funcGpu: 'A100' })('bge')
    const vectors: number[][] = await embedder.embed.map(['a'])
    for await (const vector of embedder.embed.stream(['a'], { ordered: false })) vector.at(0)
    await embedder.updateAutoscaler({ maxContainers: 2 })
    // @ts-expect-error only methods can be called
    embedder.size
    // @ts-expect-error the worker calls it
    embedder.enter
    // @ts-expect-error the constructor needs a model
    remoteClass(Embedder)()
    const [one, many]: [number, number[][]] = await gather([await add.spawn(1, 2), await embedder.embed.spawnMap(['a'])])
    const read: string = await Job.fromId<string>('id').get({ timeoutMs: 5 })
    const byName: number = await RemoteFunction.fromName<[number], number>('f').remote(one)
    await RemoteFunction.fromName('f').map([many, read, byName])
    const typed: RemoteFunction<[number, number], number> = add
    await typed.deploy('add', { schedule: { cron: '0 6 * * *' }, http: true })
    return [sums, kept, byDefault, flag, vectors]
  }`

describe('installed in another folder', function () {
  this.timeout(INSTALL_MS)
  let mesh
  beforeEach(() => (mesh = new TestMesh()))
  afterEach(() => mesh.stop())

  const env = { NODE_EXTRA_CA_CERTS: process.env.REGISTRY_CA_CERTS }
  const npm = (cwd, ...args) => mesh.run(['npm', ...args], { cwd, env, timeout: INSTALL_MS }).output()

  async function installAndUse(spec) {
    const cwd = mesh.board().dir
    writeFiles(cwd, {
      'package.json': { private: true },
      'main.mjs': `import { remoteParallelMap, BurlaError } from 'burla-node'
        const required = (await import('node:module')).createRequire(import.meta.url)('burla-node')
        const k = 2
        console.log(JSON.stringify([await remoteParallelMap(x => x * k, [1, 2]), await required.remoteParallelMap(() => required.currentCall().node, [1]), required.BurlaError === BurlaError]))`
    })
    await npm(cwd, 'install', '--prefer-offline', '--no-audit', '--no-fund', spec)
    assert.deepEqual(
      readdirSync(join(cwd, 'node_modules')).filter(name => !name.startsWith('.')),
      ['burla-node']
    )
    assert.match(await npm(cwd, 'exec', '--offline', '--', 'burla-node', '--version'), /^\d+\.\d+\.\d+\n$/)
    await mesh.add({ name: 'installed', cli: join(cwd, 'node_modules', '.bin', 'burla-node') })
    assert.deepEqual(await mesh.run([process.execPath, 'main.mjs'], { cwd }).json(), [[2, 4], ['installed'], true])
    return cwd
  }

  /** A copy, because packing builds anew, and other tests are using the build. */
  function copyOfProject(paths) {
    const { dir } = mesh.board()
    for (const path of paths) cpSync(join(ROOT, path), join(dir, path), { recursive: true })
    return dir
  }

  it('from npm pack, the command, the library and its types work', async () => {
    const source = copyOfProject(['package.json', 'dist', 'LICENSE'])
    await npm(source, 'pkg', 'delete', 'scripts')
    const cwd = await installAndUse(join(source, (await npm(source, 'pack', '--silent')).trim()))
    writeFiles(cwd, { 'esm.mts': TYPED, 'cjs.cts': TYPED })
    await mesh
      .run(
        [
          process.execPath,
          join(ROOT, 'node_modules/typescript/bin/tsc'),
          '--strict',
          '--noEmit',
          '--module',
          'node16',
          'esm.mts',
          'cjs.cts'
        ],
        { cwd }
      )
      .output()
  })

  it('from a git URL, it builds itself and works', async function () {
    requires(this, existsSync(join(ROOT, '.git')), 'a git checkout')
    const source = copyOfProject([
      'package.json',
      'package-lock.json',
      'tsconfig.json',
      'src',
      'python/src',
      'scripts',
      '.gitignore'
    ])
    const git = (...args) =>
      execFileSync(
        'git',
        ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false', ...args],
        { cwd: source, stdio: 'pipe' }
      )
    for (const args of [['init'], ['add', '.'], ['commit', '-m', 'test']]) git(...args)
    await installAndUse(`git+${pathToFileURL(source)}`)
  })
})
