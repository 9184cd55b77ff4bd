// node scripts/python.js MODULE ARGUMENTS...: runs it in python/.venv, which it first makes from requirements-dev.txt.
import { spawnSync } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const dir = join(import.meta.dirname, '..', 'python')

function run(command, ...args) {
  const { status } = spawnSync(command, args, { cwd: dir, stdio: 'inherit' })
  if (status !== 0) process.exit(status ?? 1)
}

/** Returns the environment's Python. Undefined if this machine has none to make it with. */
export function pythonWith(requirements, venv) {
  const python = join(venv, process.platform === 'win32' ? 'Scripts/python.exe' : 'bin/python')
  const [stamp, wanted] = [join(venv, '.installed'), readFileSync(requirements, 'utf8')]
  if (existsSync(python) && existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) return python
  if (spawnSync('python3', ['-c', 'import ensurepip, sys; assert sys.version_info >= (3, 9)']).status !== 0)
    return undefined
  run('python3', '-m', 'venv', '--clear', venv)
  run(python, '-m', 'pip', 'install', '--quiet', '--requirement', requirements)
  writeFileSync(stamp, wanted)
  return python
}

if (process.argv[1] === import.meta.filename) {
  const python = pythonWith(join(dir, 'requirements-dev.txt'), join(dir, '.venv'))
  if (python) run(python, '-m', ...process.argv.slice(2))
  else {
    console.error(`${process.env.CI ? 'failed' : 'skipped'}: this needs Python 3.9 or later, with venv`)
    process.exitCode = process.env.CI ? 1 : 0
  }
}
