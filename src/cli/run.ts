import { existsSync } from 'node:fs'
import type { Command } from 'commander'
import { ConfigurationError } from '../protocol/errors.js'
import { example, exitWith } from './help.js'
import { runInPython } from './python.js'

async function run(reference: string, words: string[], flags: { detach?: boolean; module?: boolean }): Promise<void> {
  const [path = ''] = reference.split('::')
  if (!flags.module && !existsSync(path)) throw new ConfigurationError(`${path} does not exist.`)
  if (!flags.module && !path.endsWith('.py'))
    throw new ConfigurationError(
      `${path} is no Python file. A JavaScript one needs no command of ours: run it with node.`
    )
  const order = { command: 'run', reference, words, isDetached: flags.detach ?? false, isModule: flags.module ?? false }
  const code = await runInPython(order)
  if (code !== 0) throw exitWith(code)
}

export function addRun(program: Command): void {
  program
    .command('run')
    .description('run an entry point or a function of a Python app')
    .argument('<file>', 'FILE.py, or FILE.py::NAME')
    .argument('[flags...]', 'one for each of its parameters; --help after the file lists them')
    .option('-d, --detach', 'let its calls outlive this command')
    .option('-m, --module', 'take the file for the name of a module')
    .passThroughOptions(process.argv[2] === 'run')
    .addHelpText('after', example('run study.py --days 3', 'run study.py::fit --seed 1 --detach'))
    .action(run)
}
