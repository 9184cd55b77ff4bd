// Maps that need torch, on a node that has no Python, beside the same files put into a volume. In seconds.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { linkSync, mkdirSync, readdirSync, realpathSync, statSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { CLI, LocalMesh } from '../../scripts/local-mesh.js'
import { pythonWith } from '../../scripts/python.js'
import { withEmpty } from '../../test/harness/hosts.js'

const dir = join(import.meta.dirname, '..', 'torch')
const python = pythonWith(join(dir, 'requirements.txt'), join(dir, '.venv'))
const WORK = 'def work(n):\n    import torch\n    return int(torch.arange(n).sum())\n'
const ON_MESH = `from burla_node import remote_parallel_map\n${WORK}print(remote_parallel_map(work, [5])[0])`
const PYTHONPATH = join(import.meta.dirname, '..', '..', 'python', 'src')

function secondsOf(mesh, command, ...args) {
  const env = mesh.clientEnvironment({ PYTHONPATH })
  const startedAt = performance.now()
  const printed = execFileSync(command, args, { env, cwd: mesh.dir, encoding: 'utf8' })
  if (command === python) assert.equal(printed, '10\n')
  return (performance.now() - startedAt) / 1000
}

function bytesReceived(mesh) {
  const status = execFileSync(process.execPath, [CLI, 'status', '--json'], { env: mesh.clientEnvironment() })
  const { volumeBytesReceived, bytesFromOwners } = JSON.parse(status).nodes[0].counters
  return volumeBytesReceived + bytesFromOwners
}

const filesUnder = dir =>
  readdirSync(dir, { recursive: true, withFileTypes: true })
    .filter(entry => entry.isFile())
    .map(entry => join(entry.parentPath, entry.name))

/** A folder of links to all that the node has fetched. */
function gatherFetched(mesh) {
  const [marker] = filesUnder(mesh.daemons[0].home).filter(path => path.endsWith('/environment.json'))
  const fetched = join(dirname(marker), 'files')
  const folder = join(mesh.dir, 'fetched')
  for (const path of filesUnder(fetched).filter(one => !one.includes('__pycache__'))) {
    const target = join(folder, relative(fetched, path))
    mkdirSync(dirname(target), { recursive: true })
    linkSync(path, target)
  }
  return folder
}

const prefixes = execFileSync(python, ['-c', 'import sys; print(sys.prefix); print(sys.base_prefix)'], {
  encoding: 'utf8'
})
const hidden = prefixes
  .trim()
  .split('\n')
  .filter(prefix => !realpathSync(process.execPath).startsWith(prefix) && prefix !== '/usr')
const bare = await LocalMesh.start({ node: [...withEmpty(hidden), process.execPath], env: { BURLA_PYTHON: '/none' } })
const other = await LocalMesh.start({})
try {
  // It leaves at once, since unloading torch takes a while and is no part of the import.
  const local = () => secondsOf(bare, python, '-c', `${WORK}print(work(5), flush=True)\nimport os\nos._exit(0)`)
  // Otherwise the first import would compile torch for the later ones.
  local()
  const first = secondsOf(bare, python, '-c', ON_MESH)
  const firstBytes = bytesReceived(bare)
  const pairs = Array.from({ length: 5 }, () => [secondsOf(bare, python, '-c', ON_MESH), local()])
  const secondBytes = bytesReceived(bare) - firstBytes
  const folder = gatherFetched(bare)
  assert(filesUnder(folder).reduce((sum, path) => sum + statSync(path).size, 0) >= firstBytes * 0.95)
  const throughVolume = secondsOf(other, process.execPath, CLI, 'volume', 'put', folder, 'torch')
  const figures = {
    'a first map': [first],
    'the same files into a volume': [throughVolume],
    'GB moved by the first map': [firstBytes / 1e9],
    'a later script': pairs.map(([onMesh]) => onMesh),
    'the same call without burla-node': pairs.map(([, alone]) => alone),
    'MB moved by all later scripts': [secondBytes / 1e6]
  }
  console.log(JSON.stringify(figures))
} finally {
  await Promise.all([bare.stop(), other.stop()])
}
