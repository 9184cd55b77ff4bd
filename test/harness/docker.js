import { readFileSync } from 'node:fs'
import { dirname, normalize } from 'node:path'
import { canRunEngines, librariesOf, LocalEngine } from '../../scripts/local-docker.js'
import { requires } from './processes.js'

/** What Node needs, and a shell, but no Node. */
export function bareFiles(more) {
  return { ...librariesOf(process.execPath, '/bin/sh'), '/bin/sh': readFileSync('/bin/sh'), ...more }
}

/** This Node in /usr/local, with any libraries that it keeps beside itself, as conda-forge's does. */
export function nodeFiles(binary) {
  const files = Object.entries({ ...librariesOf(binary), [binary]: readFileSync(binary) })
  return Object.fromEntries(
    files.map(([path, content]) => [normalize(path).replace(dirname(dirname(binary)), '/usr/local'), content])
  )
}

export async function startEngines(context, count) {
  requires(context, canRunEngines, 'root and dockerd, on Linux')
  return Promise.all(Array.from({ length: count }, () => LocalEngine.start()))
}
