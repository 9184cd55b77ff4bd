// Fails if any files of the Python package import each other in a circle, also inside functions or for types alone.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { pythonWith } from '../python.js'
import { chainOfImports } from './circles.js'

const dir = join(import.meta.dirname, '..', '..', 'python')
const python = pythonWith(join(dir, 'requirements-dev.txt'), join(dir, '.venv'))
// Without Python, the commands before this one have given the notice, or failed in CI.
const graph = python
  ? JSON.parse(execFileSync(python, ['-m', 'ruff', 'analyze', 'graph', '--quiet', 'src'], { cwd: dir }))
  : {}
const importsOf = file => graph[file] ?? []

for (const file of Object.keys(graph)) {
  const chain = importsOf(file)
    .map(imported => chainOfImports(imported, file, importsOf))
    .find(Boolean)
  if (!chain) continue
  console.error(`These files import each other in a circle: ${[file, ...chain].join(' → ')}`)
  process.exitCode = 1
}
