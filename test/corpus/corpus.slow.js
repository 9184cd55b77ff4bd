// Each program in ./programs runs twice: with a local loop for remoteParallelMap, and on a node that cannot see its files.
// A program is one file, or a folder with a `main` file. It must print and write the same on every local run.
import assert from 'node:assert/strict'
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs'
import { join, parse } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { BlindMesh, CORPUS, TSX } from '../harness/hosts.js'
import { Program, ROOT, writeFiles } from '../harness/processes.js'

const SAME = 'same with no notice'
const SAME_WITH_NOTICE = 'same with a notice'
const DIFFERS_WITH_NOTICE = 'differs with a notice'
const REFUSED = 'refused'
const SILENT = 'differs in silence'
const CRASHED = 'crashed'
const VERDICTS = [SAME, SAME_WITH_NOTICE, DIFFERS_WITH_NOTICE, REFUSED, SILENT, CRASHED]

/** Every other program gives the same with no notice. */
const EXCEPTIONS = {
  // Each worker would repeat these generators' draws. Here there is only one.
  'chance-drawn-before': SAME_WITH_NOTICE,
  'faker-seeded': SAME_WITH_NOTICE,
  'seedrandom-generator': SAME_WITH_NOTICE,
  'seedrandom-global': SAME_WITH_NOTICE,
  // The package keeps its setting in a variable of the environment, which it reads as it loads.
  'debug-enable': SAME_WITH_NOTICE,
  // The script has used the type, which has changed it in ways that cannot all be carried.
  'protobuf-type': SAME_WITH_NOTICE,
  // Set-up that is awaited is not repeated.
  'i18next-init': DIFFERS_WITH_NOTICE
}

/** Stands for an empty folder that the node sees too, so that a write which it repeats shows. */
const NETWORK_DRIVE = Symbol('network drive')
const ARGUMENTS = {
  'commander-options': ['--gain', '3'],
  'decimal-argv-in-main': ['6'],
  'fs-extra-writes-once': [NETWORK_DRIVE],
  'pino-file-once': [NETWORK_DRIVE],
  'semver-argv': ['widget']
}

/** A busy machine causes these notices, whatever the program. */
const ABOUT_WAITING = /^burla-node: the job( is|'s calls are) waiting /

const TIME_LIMIT_MS = 60_000
const PROGRAMS = join(CORPUS, 'programs')
const TSC = [process.execPath, join(ROOT, 'node_modules', 'typescript', 'bin', 'tsc'), '--noCheck']

const LOCAL_LOOP = {
  'node_modules/burla-node/index.js': `
    exports.remoteParallelMap = async (fn, inputs) => {
      const results = []
      for (const input of inputs) results.push(await fn(input))
      return results
    }`
}

const entries = readdirSync(PROGRAMS).sort()
const nameOf = entry => parse(entry).name

/** The text of each file under `dir`, by path, packages aside. */
function filesIn(dir, under = '') {
  const files = {}
  for (const entry of readdirSync(join(dir, under), { withFileTypes: true })) {
    const path = join(under, entry.name)
    if (entry.isFile()) files[path] = readFileSync(join(dir, path), 'utf8')
    else if (entry.name !== 'node_modules') Object.assign(files, filesIn(dir, path))
  }
  return files
}

/** Puts the program into `dir`, compiled if its tsconfig.json has an `outDir`, and returns the command that runs it. */
async function install(entry, dir) {
  const source = join(PROGRAMS, entry)
  const isFolder = statSync(source).isDirectory()
  writeFiles(dir, { 'package.json': {} })
  cpSync(source, isFolder ? dir : join(dir, entry), { recursive: true })

  const tsconfig = join(dir, 'tsconfig.json')
  const outDir = existsSync(tsconfig) && JSON.parse(readFileSync(tsconfig, 'utf8')).compilerOptions.outDir
  if (outDir) {
    await new Program(TSC, { cwd: dir }).output()
    return [process.execPath, join(outDir, 'main.js')]
  }
  const main = isFolder ? readdirSync(source).find(file => nameOf(file) === 'main') : entry
  return main.endsWith('.ts') ? [...TSX, main] : [process.execPath, main]
}

/** Packages read variables such as CI, DEBUG and HTTP_PROXY, so the verdicts would depend on who runs the tests. */
function withoutCallersVariables() {
  const names = Object.keys(process.env).filter(name => !/^(PATH|HOME|TMPDIR|DOCKER_HOST|BURLA_.*)$/.test(name))
  return Object.fromEntries(names.map(name => [name, undefined]))
}

async function runBothWays(mesh, entry) {
  const name = nameOf(entry)
  const remoteDir = join(mesh.dir, 'projects', name)
  const localDir = join(mesh.dir, 'projects', `${name}-local`)
  const command = await install(entry, remoteDir)
  cpSync(remoteDir, localDir, { recursive: true })
  writeFiles(localDir, LOCAL_LOOP)
  mesh.project({}, remoteDir)
  const given = filesIn(remoteDir)

  async function runIn(cwd) {
    const drive = mesh.board().dir
    const args = (ARGUMENTS[name] ?? []).map(arg => (arg === NETWORK_DRIVE ? drive : arg))
    const options = { cwd, env: withoutCallersVariables(), timeout: TIME_LIMIT_MS }
    const outcome = await mesh.run([...command, ...args], options).ended
    const written = Object.entries(filesIn(cwd)).filter(([path, text]) => given[path] !== text)
    return { ...outcome, written: { ...Object.fromEntries(written), ...filesIn(drive) } }
  }
  const [local, remote] = await Promise.all([runIn(localDir), runIn(remoteDir)])
  return { local, remote }
}

function verdictOf({ local, remote }) {
  if (remote.code !== 0) return /^SerializationError\b/m.test(remote.stderr) ? REFUSED : CRASHED
  const hasNotice = remote.stderr.split('\n').some(line => line.startsWith('burla-node: ') && !ABOUT_WAITING.test(line))
  const isSame = local.stdout === remote.stdout && isDeepStrictEqual(local.written, remote.written)
  if (isSame) return hasNotice ? SAME_WITH_NOTICE : SAME
  return hasNotice ? DIFFERS_WITH_NOTICE : SILENT
}

function transcript(where, { code, signal, stdout, stderr, written }) {
  const sections = { stdout, stderr: stderr.slice(-4000), ...written }
  const shown = Object.entries(sections).map(([title, text]) => `--- ${title}\n${text}`)
  return `\n=== ${where}: ended with ${code ?? signal}\n${shown.join('')}`
}

/** The dependencies that some program imports. */
function packagesUsed() {
  const sources = Object.values(filesIn(PROGRAMS)).join('\n')
  const { dependencies } = JSON.parse(readFileSync(join(CORPUS, 'package.json'), 'utf8'))
  return Object.keys(dependencies).filter(name => new RegExp(`(from |import |require\\()'${name}['/]`).test(sources))
}

describe('corpus: an ordinary program gives the local answer', () => {
  const runs = new Map()
  const verdicts = []
  let mesh

  before(async () => {
    mesh = await BlindMesh.start({ cpus: 1 })
    mkdirSync(join(mesh.dir, 'projects'), { recursive: true })
    symlinkSync(join(CORPUS, 'node_modules'), join(mesh.dir, 'projects', 'node_modules'), 'junction')
  })
  after(async () => {
    await Promise.allSettled(runs.values())
    await mesh?.stop()
  })

  function start(entry) {
    if (!runs.has(entry)) runs.set(entry, runBothWays(mesh, entry))
    return runs.get(entry)
  }

  for (const [at, entry] of entries.entries()) {
    const expected = EXCEPTIONS[nameOf(entry)] ?? SAME
    it(`${nameOf(entry)}: ${expected}`, async () => {
      // Unless programs are being picked out, the next one starts up while this one has the node.
      const next = runs.has(entries[at - 1]) && entries[at + 1]
      const running = start(entry)
      if (next) start(next)

      const { local, remote } = await running
      assert.equal(local.code, 0, transcript('local', local))
      const verdict = verdictOf({ local, remote })
      verdicts.push(verdict)
      if (verdict !== expected) assert.fail(`${verdict}${transcript('local', local)}${transcript('mesh', remote)}`)
    })
  }

  it('in all: of at least 50 packages, nine programs in ten give the same, and none differs in silence', function () {
    if (runs.size < entries.length) this.skip()
    const count = wanted => verdicts.filter(verdict => verdict === wanted).length
    const packages = packagesUsed().length
    console.log(`      ${entries.length} programs, ${packages} packages`)
    for (const verdict of VERDICTS) console.log(`      ${String(count(verdict)).padStart(3)} ${verdict}`)

    assert.ok(packages >= 50, `only ${packages} packages`)
    assert.ok(count(SAME) + count(SAME_WITH_NOTICE) >= 0.9 * entries.length, 'fewer than nine in ten give the same')
    assert.equal(count(SILENT), 0)
  })
})
