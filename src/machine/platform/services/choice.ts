import { isLinux } from '../system.js'
import { launchd } from './launchd.js'
import type { Supervisor } from './supervisor.js'
import { systemd } from './systemd.js'

export const supervisorFor = (name: string): Supervisor | undefined =>
  isLinux ? systemd(name) : process.platform === 'darwin' ? launchd(name) : undefined
