// Where this user's engine may be. Only one on this machine will do, since containers get files and a socket from it.
import { createHash } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import * as v from 'valibot'
import { debugFor } from '../base/debug.js'

const debug = debugFor('machine')

const Config = v.object({ currentContext: v.optional(v.string()) })
const Context = v.object({ Endpoints: v.object({ docker: v.object({ Host: v.string() }) }) })

export type EngineFault = 'absent' | 'denied' | 'silent' | 'remote' | 'context'

/** Why there is no engine to use, in a few words. */
export class NoEngineError extends Error {
  constructor(
    readonly fault: EngineFault,
    message: string,
    options?: ErrorOptions
  ) {
    super(message, options)
  }
}

export interface EngineSockets {
  /** To be tried in this order. */
  paths: string[]
  /** What has chosen the only path, if anything has. */
  namedBy?: string
  /** The current context, if it is another machine's and so has been passed over. */
  remoteContext?: string
}

const socketIn = (host: string | undefined): string | undefined => /^(?:unix|npipe):\/\/(.+)/.exec(host ?? '')?.[1]

function readJson<T>(path: string, schema: v.GenericSchema<unknown, T>): T | undefined {
  try {
    return existsSync(path) ? v.parse(schema, JSON.parse(readFileSync(path, 'utf8'))) : undefined
  } catch (error) {
    // Only its name is logged, since the file may hold passwords, which a parser's error quotes.
    debug('cannot read %s: %s', path, (error as Error).name)
    return undefined
  }
}

/** Docker's before Podman's, and of each the user's own first. */
function usualPaths({ XDG_RUNTIME_DIR, CONTAINER_HOST }: NodeJS.ProcessEnv): string[] {
  if (process.platform === 'win32') return ['//./pipe/docker_engine']
  // A session that cron or `su` has started lacks the variable.
  const runtimeDir = XDG_RUNTIME_DIR || `/run/user/${process.getuid?.()}`
  const paths = [
    join(runtimeDir, 'docker.sock'),
    join(homedir(), '.docker/run/docker.sock'),
    '/var/run/docker.sock',
    socketIn(CONTAINER_HOST),
    join(runtimeDir, 'podman/podman.sock'),
    '/run/podman/podman.sock'
  ]
  return paths.filter(path => path !== undefined)
}

/** As the `docker` command chooses: `DOCKER_HOST`, then `DOCKER_CONTEXT`, then the context in config.json. */
export function engineSockets(env = process.env): EngineSockets {
  if (env.DOCKER_HOST) {
    const path = socketIn(env.DOCKER_HOST)
    if (!path) throw new NoEngineError('remote', 'DOCKER_HOST is not a socket on this machine')
    return { paths: [path], namedBy: 'DOCKER_HOST' }
  }
  const configDir = env.DOCKER_CONFIG || join(homedir(), '.docker')
  const name = env.DOCKER_CONTEXT || readJson(join(configDir, 'config.json'), Config)?.currentContext
  if (!name || name === 'default') return { paths: usualPaths(env) }
  const folder = createHash('sha256').update(name).digest('hex')
  const context = readJson(join(configDir, 'contexts', 'meta', folder, 'meta.json'), Context)
  if (!context) throw new NoEngineError('context', `the Docker context ${name} is missing or damaged in ${configDir}`)
  const path = socketIn(context.Endpoints.docker.Host)
  return path ? { paths: [path], namedBy: `the context ${name}` } : { paths: usualPaths(env), remoteContext: name }
}
