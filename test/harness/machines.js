import { execFileSync, spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { CLI, Daemon } from '../../scripts/local-mesh.js'

const UNSHARE = ['unshare', '--uts', ...(process.getuid?.() === 0 ? [] : ['--map-root-user'])]
export const canNameHosts = spawnSync(UNSHARE[0], [...UNSHARE.slice(1), 'hostname', 'ws']).status === 0
export const NAMES_NEED = 'namespaces for host names'

export const LOCAL = ['--host', '127.0.0.1', '--port', '0']

/** The command that runs JavaScript under that host name. */
export const named = (hostName, node = [process.execPath]) => [
  ...[...UNSHARE, 'sh', '-c', 'hostname "$0" && exec "$@"', hostName],
  ...node
]

/** Copies one node's home to those of others, by their names in the mesh. */
export function cloneHome(mesh, from, ...names) {
  for (const name of names) execFileSync('cp', ['-a', join(mesh.dir, from), join(mesh.dir, name)])
}

/** A machine of that name, which has the home of `folder`. */
export function machineOf(mesh, folder, hostName) {
  const node = named(hostName)
  const env = { BURLA_HOME: join(mesh.dir, folder), BURLA_API_KEY: '' }
  return {
    join: (...args) => mesh.launch(folder, [...args, ...LOCAL], { node }),
    cli: (...args) => mesh.run([...node, CLI, ...args], { env }),
    /** Resolves to what a node that cannot start has printed. */
    async failsToJoin(cli = CLI) {
      const daemon = new Daemon([...node, cli, 'join', ...LOCAL, '--json'], { home: env.BURLA_HOME })
      mesh.daemons.push(daemon)
      return daemon.event('ready').then(
        () => 'it has started',
        () => daemon.stderr
      )
    }
  }
}

/** Those of `doctor` that have this name. */
export async function findingsOf(doctor, check) {
  const { stdout } = await doctor.ended
  return JSON.parse(stdout).findings.filter(one => one.check === check)
}
