// The service's own copy of the program, which outlasts npx's cache and the folder that it was installed from.
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, delimiter, dirname, isAbsolute, join } from 'node:path'
import * as v from 'valibot'
import { isAtOrUnder } from '../../base/paths.js'
import { StoredFile, writeError } from '../../machine/home/stored-file.js'
import { filesOfNode } from '../../machine/platform/libraries.js'
import { background } from '../../machine/platform/services/background.js'
import { supervisorFor } from '../../machine/platform/services/choice.js'
import type { Program, Supervisor } from '../../machine/platform/services/supervisor.js'
import { machineVariables } from '../../node/runtime/machine-variables.js'
import { machineDir } from '../../node/settings.js'
import { contentHash } from '../../protocol/hash.js'
import { VERSION } from '../../protocol/version.js'

/** What a node reads and that holds no secret. */
const CARRIED = [
  'BURLA_DEBUG',
  'BURLA_MDNS',
  'BURLA_PEERS',
  'BURLA_PYTHON',
  'BURLA_RELAY',
  'CONTAINER_HOST',
  'DOCKER_CONFIG',
  'DOCKER_CONTEXT',
  'DOCKER_HOST',
  'CUDA_VISIBLE_DEVICES',
  'LD_LIBRARY_PATH',
  'PYENV_ROOT',
  'TMPDIR'
]

const dirOf = (home: string): string => join(machineDir(home), 'service')

const record = (home: string): StoredFile<{ argv: string[] }> =>
  new StoredFile(
    join(dirOf(home), 'service.json'),
    1,
    v.object({ argv: v.array(v.string()) }),
    'Run `burla-node service install`.'
  )

/** One for each machine and home, since machines may share the folder of units. */
const nameOf = (home: string): string => `burla-node-${basename(machineDir(home))}-${contentHash(home).slice(0, 6)}`

export const managerOf = (home: string): Supervisor | undefined => supervisorFor(nameOf(home))
export const backgroundOf = (home: string): Supervisor => background(nameOf(home), join(machineDir(home), 'background'))

/** The one that is installed, if any. */
export const supervisorOf = (home: string): Supervisor | undefined =>
  [backgroundOf(home), managerOf(home)].find(supervisor => supervisor && existsSync(supervisor.file))

export function installedService(home: string): { needs: string[]; startCommand: string } | undefined {
  const supervisor = supervisorOf(home)
  if (!supervisor) return undefined
  return {
    needs: record(home).readIfIntact()?.argv.slice(0, 2) ?? [record(home).path],
    startCommand: supervisor.startCommand
  }
}

const isOfNpm = (path: string): boolean => path.split(/[\\/]/).some(part => part === '_npx' || part === 'node_modules')

const isFleeting = (path: string, home: string): boolean =>
  !isAtOrUnder(realpathSync(home), path) && (isOfNpm(path) || isAtOrUnder(realpathSync(tmpdir()), path))

function copyNode(dir: string): string {
  for (const [name, path] of filesOfNode()) cpSync(path, join(dir, name), { dereference: true })
  return join(dir, 'bin', basename(process.execPath))
}

/** Copies this release into the home, beside the one that may be running. */
export function stage(home: string): Program {
  try {
    mkdirSync(dirOf(home), { recursive: true, mode: 0o700 })
    const dir = mkdtempSync(join(dirOf(home), `${VERSION}-`))
    // A filter keeps Node 22 from its native copy, which on Windows garbles paths that are not ASCII.
    cpSync(import.meta.dirname, join(dir, 'dist'), { recursive: true, filter: () => true })
    const node = isFleeting(process.execPath, home) ? copyNode(dir) : process.execPath
    const path = (process.env.PATH ?? '').split(delimiter).filter(entry => isAbsolute(entry) && !isOfNpm(entry))
    const carried = CARRIED.flatMap(name =>
      process.env[name] === undefined ? [] : [[name, process.env[name]] as const]
    )
    return {
      argv: [node, join(dir, 'dist', 'cli.js'), 'join', '--json'],
      env: {
        BURLA_HOME: home,
        PATH: [...new Set(path)].join(delimiter),
        ...machineVariables(),
        ...Object.fromEntries(carried)
      }
    }
  } catch (error) {
    throw writeError(dirOf(home), error)
  }
}

export const remember = (home: string, { argv }: Program): void => record(home).write({ argv })

/** Of copies that nothing runs from any more. With no program, of all. */
export function removeCopies(home: string, but?: Program): void {
  if (!but) return rmSync(dirOf(home), { recursive: true, force: true })
  const kept = [record(home).path, dirname(dirname(but.argv[1]!))]
  for (const path of readdirSync(dirOf(home)).map(name => join(dirOf(home), name)))
    if (!kept.includes(path)) rmSync(path, { recursive: true, force: true })
}
