import { spawn } from 'node:child_process'
import { debugFor } from '../../base/debug.js'
import { isLinux, isWindows } from './system.js'

const debug = debugFor('machine')

/** Returns false where there is no screen to show it on. */
export function openInBrowser(url: string): boolean {
  const { DISPLAY, WAYLAND_DISPLAY, SSH_CONNECTION } = process.env
  if (SSH_CONNECTION || (isLinux && !DISPLAY && !WAYLAND_DISPLAY)) return false
  const [command, ...args] = isWindows ? ['rundll32', 'url.dll,FileProtocolHandler'] : [isLinux ? 'xdg-open' : 'open']
  // The address has been printed too.
  spawn(command, [...args, url], { stdio: 'ignore', detached: true })
    .on('error', debug.swallow('cannot open a browser with %s', command))
    .unref()
  return true
}
