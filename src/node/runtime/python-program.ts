import { join } from 'node:path'

/** Our Python package, as the build puts it beside the bundles. */
export const PYTHON_DIR = 'python'

/** What runs a worker, where that is not Node. */
export interface Program {
  command: string
  args: string[]
}

const START = 'import sys; sys.path.insert(0, sys.argv.pop()); from burla_node._worker.main import main; main()'

/**
 * `isolated` keeps the machine's own packages out, so that a function does not work on one node and fail on the next.
 * An image's packages, and those of the script that an embedded node serves, are there to be used.
 */
export function pythonProgram(command: string, isolated: boolean, dir = import.meta.dirname): Program {
  return { command, args: [...(isolated ? ['-I', '-S'] : []), '-u', '-X', 'utf8', '-c', START, join(dir, PYTHON_DIR)] }
}
