import { readFileSync } from 'node:fs'
import { canRunEngines, librariesOf, LocalEngine } from '../../scripts/local-docker.js'
import { requires } from './processes.js'

/** What Node needs, and a shell, but no Node. */
export function bareFiles(more) {
  return { ...librariesOf(process.execPath, '/bin/sh'), '/bin/sh': readFileSync('/bin/sh'), ...more }
}

export async function startEngines(context, count) {
  requires(context, canRunEngines, 'root and dockerd, on Linux')
  return Promise.all(Array.from({ length: count }, () => LocalEngine.start()))
}
