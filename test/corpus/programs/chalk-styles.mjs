import { remoteParallelMap } from 'burla-node'
import chalk from 'chalk'

chalk.level = 1
const styles = { pass: chalk.green, fail: chalk.bold.red }

console.log(await remoteParallelMap(score => styles[score > 5 ? 'pass' : 'fail'](score) + chalk.dim('/10'), [3, 8]))
