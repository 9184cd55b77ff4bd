import { isLinux, isWindows } from '../system.js'
import { launchd } from './launchd.js'
import type { Supervisor } from './supervisor.js'
import { systemd } from './systemd.js'
import { windows } from './windows.js'

export function supervisorFor(name: string): Supervisor | undefined {
  if (isLinux) return systemd(name)
  if (isWindows) return windows(name)
  return process.platform === 'darwin' ? launchd(name) : undefined
}
