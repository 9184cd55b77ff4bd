import { join } from 'node:path'

/** Our Python package, as the build puts it beside the bundles. */
export const PYTHON_DIR = 'python'

/** What runs a worker, where that is not Node. */
export interface Program {
  command: string
  args: string[]
}

/** The arguments that run `main` of one of our modules, from the copy of the package in `dir`. */
export function startOf(module: string, dir = import.meta.dirname): string[] {
  const start = `import sys; sys.path.insert(0, sys.argv.pop(1)); from burla_node.${module} import main; main()`
  return ['-c', start, join(dir, PYTHON_DIR)]
}

/** `flags` keep the machine's own packages out, so that a function does not work on one node and fail on the next. */
export function pythonProgram(command: string, flags: string[], dir?: string): Program {
  return { command, args: [...flags, '-u', '-X', 'utf8', ...startOf('_worker.main', dir)] }
}
