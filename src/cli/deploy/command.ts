import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { type Command, Option } from 'commander'
import { homeDir } from '../../machine/home/home.js'
import { httpToken } from '../../node/http/token.js'
import { ConfigurationError } from '../../protocol/errors.js'
import type { Deployment } from '../../protocol/messages/queue.js'
import { liveDeployment } from '../../protocol/queues/ids.js'
import { nextTick } from '../../protocol/queues/schedule.js'
import { openStoredJobs } from '../connect.js'
import * as flags from '../flags.js'
import { example, exitWith, nearestCommand } from '../help.js'
import { runInPython } from '../python.js'
import { table, when } from '../table.js'
import type { DeployOrder } from './deploy-file.js'

interface Flags {
  export?: string
  name?: string
  http?: boolean
  cron?: string
  timezone?: string
  every?: number
  json?: boolean
}

function print(entries: Deployment[], json: boolean | undefined): void {
  const described = entries.flatMap(({ name, target }) => {
    if (!target) return []
    const { scaling, schedule = null, http, deployedMs } = target
    const tickMs = schedule ? nextTick(schedule, deployedMs, Date.now()) : Infinity
    const maxContainers = scaling.maxContainers < Number.MAX_SAFE_INTEGER ? scaling.maxContainers : null
    return [
      {
        name,
        ...scaling,
        maxContainers,
        http,
        schedule,
        nextRunAt: tickMs < Infinity ? new Date(tickMs) : null,
        deployedAt: new Date(deployedMs)
      }
    ]
  })
  const rows = described.map(({ name, minContainers, maxContainers, http, schedule, nextRunAt, deployedAt }) => [
    name,
    `${minContainers} to ${maxContainers ?? 'any'}`,
    http ? 'yes' : '',
    !schedule
      ? ''
      : 'cron' in schedule
        ? `${schedule.cron} ${schedule.timezone}`
        : `every ${schedule.everyMs / 1000} s`,
    ...[nextRunAt, deployedAt].map(when)
  ])
  console.log(
    json
      ? JSON.stringify(described)
      : rows.length > 0
        ? table([['NAME', 'WORKERS', 'HTTP', 'SCHEDULE', 'NEXT RUN', 'DEPLOYED'], ...rows])
        : 'There are no deployments.'
  )
}

async function runInNode(order: DeployOrder, stdout: number): Promise<number | null> {
  const args = [join(import.meta.dirname, 'deploy-file.js'), JSON.stringify(order)]
  const [code] = (await once(spawn(process.execPath, args, { stdio: ['inherit', stdout, 2] }), 'exit')) as [
    number | null
  ]
  return code
}

async function deployFile(
  path: string,
  { export: exportName, name, http, cron, timezone, every, json }: Flags,
  command: Command
): Promise<void> {
  const isPython = /\.py(::\w+)?$/.test(path)
  const file = resolve(isPython ? path.replace(/::\w+$/, '') : path)
  if (!existsSync(file))
    throw new ConfigurationError(
      `${path} does not exist.${nearestCommand(command, path)} The other forms are \`deploy list\` and \`deploy remove NAME\`.`
    )
  if (timezone !== undefined && cron === undefined) throw new ConfigurationError('--timezone needs --cron.')
  const { ask } = await openStoredJobs()
  const before = new Set((await ask('deployments', undefined)).map(entry => entry.target?.queue))
  const schedule =
    cron !== undefined ? { cron, timezone } : every === undefined ? undefined : { everyMs: Math.round(every * 1000) }
  const order: DeployOrder = { file, exportName, name, options: { http, schedule } }
  const stdout = json ? 2 : 1
  const code = isPython
    ? await runInPython({ ...order, command: 'deploy', reference: path }, stdout)
    : await runInNode(order, stdout)
  if (code !== 0) throw exitWith(1)
  const deployed = (await ask('deployments', undefined)).filter(
    entry => entry.target && !before.has(entry.target.queue)
  )
  if (deployed.length === 0)
    throw new ConfigurationError(
      `${path} has nothing to deploy. Export a remoteFunction, or a default function, or call .deploy(name) in it.`
    )
  print(deployed, json)
}

async function remove(name: string): Promise<void> {
  const { ask } = await openStoredJobs()
  const entries = await ask('deployments', undefined)
  const isDeployment = entries.some(entry => entry.name === name && entry.target)
  const ofApp = isDeployment ? [] : entries.filter(entry => entry.target?.python?.app === name)
  for (const entry of ofApp.length > 0 ? ofApp : [liveDeployment(entries, name)])
    await ask('register', { name: entry.name, version: entry.version + 1 })
  console.log(`${name} is removed. The jobs that it has will finish, and can still be read.`)
}

export function addDeploy(program: Command): void {
  const deploy = program
    .command('deploy')
    .description('store the functions that a file exports on the mesh, under their names')
    .argument('<file>', 'JavaScript, TypeScript, or Python with an App')
    .option('--export <name>', 'only this export, which may be a plain function; in Python, this function or class')
    .option('--name <name>', 'deploy it, or the Python app, under this name')
    .option('--http', 'let nodes that run with --http serve it')
    .option('--cron <line>', 'call it at these times, such as "0 6 * * *"')
    .option('--timezone <zone>', 'for --cron (default: this machine’s)')
    .addOption(
      new Option('--every <seconds>', 'call it at this interval')
        .argParser(flags.numberFrom(1, 'seconds'))
        .conflicts('cron')
    )
    .option('--json', 'print one JSON array')
    .addHelpText('after', example('deploy report.js --cron "0 6 * * *" --timezone America/New_York'))
    .action(deployFile)
  deploy
    .command('list')
    .description('show the deployments; takes --json')
    .addHelpText('after', example('deploy list --json'))
    .action(async () => print(await (await openStoredJobs()).ask('deployments', undefined), deploy.opts<Flags>().json))
  deploy
    .command('remove')
    .description('remove a deployment, or all of a Python app')
    .argument('<name>')
    .addHelpText('after', example('deploy remove report'))
    .action(remove)
  program
    .command('http-token')
    .description('print the bearer token for this machine’s --http')
    .option('--renew', 'make a new one, which applies when the node next starts')
    .addHelpText('after', example('http-token --renew'))
    .action(({ renew }: { renew?: boolean }) => console.log(httpToken(homeDir(), renew)))
}
