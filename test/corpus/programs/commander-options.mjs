import { remoteParallelMap } from 'burla-node'
import { program } from 'commander'

program.option('--gain <factor>', 'what to multiply by', Number, 1).option('--unit <name>', 'what to call it', 'V')
program.parse()

console.log(await remoteParallelMap(signal => `${signal * program.opts().gain} ${program.opts().unit}`, [1, 2]))
