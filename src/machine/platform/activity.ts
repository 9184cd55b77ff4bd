import { execFile } from 'node:child_process'
import { readdirSync, statSync } from 'node:fs'
import { promisify } from 'node:util'
import { debugFor } from '../../base/debug.js'
import { isLinux } from './system.js'

const debug = debugFor('machine')

const ASK_MS = 2000

export const canSeeActivity = isLinux || process.platform === 'darwin'

/** What a tool prints, or nothing if this machine lacks it. */
async function ask(command: string, ...args: string[]): Promise<string> {
  const answer = await promisify(execFile)(command, args, { timeout: ASK_MS }).catch(
    debug.swallow('cannot ask %s', command)
  )
  return answer?.stdout ?? ''
}

/** A key press in a terminal, local or over SSH, updates its access time, to within 8 s. `w` goes by the same. */
function terminalIdleMs(): number {
  try {
    const terminals = [
      ...readdirSync('/dev').filter(name => /^tty\d+$/.test(name)),
      ...readdirSync('/dev/pts')
        .filter(name => name !== 'ptmx')
        .map(name => `pts/${name}`)
    ]
    return (
      Date.now() - Math.max(...terminals.map(name => statSync(`/dev/${name}`, { throwIfNoEntry: false })?.atimeMs ?? 0))
    )
  } catch (error) {
    debug('cannot look at the terminals: %s', error)
    return Infinity
  }
}

/** X11 knows to the millisecond. Otherwise the desktop tells logind when it considers itself idle. */
async function desktopIdleMs(): Promise<number> {
  const exact = process.env.DISPLAY && !process.env.WAYLAND_DISPLAY ? await ask('xprintidle') : ''
  if (/^\d+\s*$/.test(exact)) return Number(exact)
  const session = (await ask('loginctl', 'show-seat', 'seat0', '--property=ActiveSession', '--value')).trim()
  const facts =
    session &&
    (await ask('loginctl', 'show-session', session, '--property=Type', '--property=Class', '--property=IdleHint'))
  return /^Type=(x11|wayland)$/m.test(facts) && /^Class=user$/m.test(facts) && /^IdleHint=no$/m.test(facts)
    ? 0
    : Infinity
}

/** How long since a person last used this machine. */
export async function idleMs(): Promise<number> {
  if (isLinux) return Math.min(terminalIdleMs(), await desktopIdleMs())
  return Number(/"HIDIdleTime" = (\d+)/.exec(await ask('ioreg', '-c', 'IOHIDSystem', '-d', '4'))?.[1] ?? Infinity) / 1e6
}
