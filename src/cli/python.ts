// Starts the user's Python for the commands that have to import a Python file.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { PYTHON_DIR } from '../node/runtime/python-program.js'
import { codeOf, ConfigurationError } from '../protocol/errors.js'

const EXIT_BY_SIGNAL = 1
const PASSED_ON = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/** The environment's own copy of our package comes first, and this program's last. */
const START = `import importlib.util, sys
del sys.path[: sys.path[0] == ""]
sys.path.append(sys.argv.pop(1))
if not importlib.util.find_spec("cloudpickle"):
    sys.exit(f"burla-node: {sys.executable} lacks cloudpickle. Activate the script's environment, or install that there.")
from burla_node._app.command import main
main()`

async function exitCodeOf(python: string, order: object, stdout: number): Promise<number> {
  const args = ['-c', START, join(import.meta.dirname, PYTHON_DIR), JSON.stringify(order)]
  // Python ends when the last of these closes, which it does however this process ends.
  const child = spawn(python, args, { stdio: ['inherit', stdout, 'inherit', 'pipe'] })
  for (const signal of PASSED_ON) process.on(signal, () => child.kill(signal))
  const [code] = (await once(child, 'exit')) as [number | null]
  return code ?? EXIT_BY_SIGNAL
}

/** With the Python that has installed this command, or else the first on the PATH. Resolves to its exit code. */
export async function runInPython(order: object, stdout = 1): Promise<number> {
  const { BURLA_OWN_PYTHON } = process.env
  for (const python of BURLA_OWN_PYTHON ? [BURLA_OWN_PYTHON] : ['python3', 'python']) {
    try {
      return await exitCodeOf(python, order, stdout)
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error
    }
  }
  throw new ConfigurationError(
    'this needs Python, and there is no python3 on the PATH. Activate the script’s environment.'
  )
}
