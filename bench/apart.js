import { spawnSync } from 'node:child_process'

/** Runs a command where there is only loopback. Ray listens on every address, and looks for a cloud. */
export const APART = ['unshare', '--map-root-user', '--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh']

export const canRunApart = () => spawnSync(APART[0], [...APART.slice(1), 'true']).status === 0
