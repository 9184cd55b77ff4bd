// Keeps the node of a Windows login running, with no window. Its last argument is the service's file in the Startup folder.
import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { homedir, hostname } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { debugFor } from '../base/debug.js'
import { RESTART_SECONDS, STOP_SECONDS } from '../machine/platform/services/supervisor.js'
import { keeperPipeOf, programIn, STOP } from '../machine/platform/services/windows.js'
import { askDaemon } from '../node/daemon/control.js'
import { DRAIN_SECONDS } from './node/control.js'

const debug = debugFor('cli')

const IN_BACKGROUND = '--in-background'

const file = process.argv.at(-1) ?? ''
const { argv, env, host } = programIn(file)

/** Windows has no signal that asks a program to finish. */
async function stop(daemon: ChildProcess): Promise<void> {
  const leave = { command: 'leave', drainMs: DRAIN_SECONDS * 1000 } as const
  const farewell = await askDaemon(env.BURLA_HOME ?? '', leave, STOP_SECONDS * 1000).catch(
    debug.swallow('the node does not leave')
  )
  if (farewell) await sleep(RESTART_SECONDS * 1000)
  daemon.kill()
}

async function keep(): Promise<void> {
  const stopped = new AbortController()
  let daemon: ChildProcess | undefined
  const server = createServer(socket => {
    socket.on('error', debug.swallow('a connection to the keeper has failed'))
    socket.on('data', text => {
      if (String(text) !== STOP) return
      stopped.abort()
      if (daemon) void stop(daemon)
    })
  })
  await once(server.listen(keeperPipeOf(file)), 'listening')
  const [node = '', ...args] = argv
  while (!stopped.signal.aborted) {
    daemon = spawn(node, args, { stdio: 'ignore', windowsHide: true })
    const [code] = (await once(daemon, 'exit')) as [number | null]
    daemon = undefined
    if (code === 0) return
    await sleep(RESTART_SECONDS * 1000, undefined, stopped).catch(debug.swallow('the node is not started again'))
  }
}

/** The window of the batch file closes once this has returned. A key that the installing shell had stays out. */
function moveToBackground(): void {
  const ofLogin = Object.entries(process.env).filter(([name]) => !/^(BURLA_|PATH$|NODE_OPTIONS$)/i.test(name))
  spawn(process.execPath, [import.meta.filename, IN_BACKGROUND, file], {
    cwd: homedir(),
    env: { ...Object.fromEntries(ofLogin), ...env },
    detached: true,
    stdio: 'ignore',
    windowsHide: true
  }).unref()
}

if (process.argv.includes(IN_BACKGROUND)) void keep().then(() => process.exit(0))
else if (host === hostname()) moveToBackground()
